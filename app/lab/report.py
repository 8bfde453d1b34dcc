"""The lab's results as lines for a person."""

from ripplecast.lab.equations import FirstPhase, Prediction
from ripplecast.lab.trials import Summary


def summary_lines(summary: Summary) -> list[str]:
    def extra(symbols: int | None) -> str:
        return "failed" if symbols is None else f"{symbols:,} symbols ({symbols / summary.symbols:.2%})"

    rows = {"failures": f"{summary.failures:,} of {summary.trials:,} trials"}
    if summary.mean_extra is not None:
        count, share = f"{summary.mean_extra:,.2f}", f"{100 * summary.mean_extra / summary.symbols:.3f}"
        if summary.interval is None:
            rows["mean overhead"] = f"{count} symbols ({share}%)"
        else:
            rows["mean overhead"] = (
                f"{count} +/- {summary.interval:,.2f} symbols"
                f" ({share} +/- {summary.interval / summary.symbols:.3%}), 95% confidence"
            )
        rows |= {f"percentile {rank}": extra(symbols) for rank, symbols in summary.percentiles.items()}
        rows["most"] = extra(summary.most_extra)
        rows["inactivations"] = f"{summary.inactivations:,.1f}"
    decode = "" if summary.decode_xors is None else f", {summary.decode_xors:.2f} to decode"
    rows["XORs per symbol"] = f"{summary.encode_xors:.2f} to encode{decode}"
    return [f"{name:<17}{value}" for name, value in rows.items()]


def equation_lines(predicted: Prediction, measured: FirstPhase) -> list[str]:
    rows = [("", "predicted", "measured")]
    for name, field, style in (
        ("delta_0, recovered by plain rows", "recovered", ".4f"),
        ("P*, rows that become A-equations", "p_star", ".6f"),
        ("m_a, A-variables that they name", "m_a", ",.1f"),
    ):
        rows.append((name, format(getattr(predicted, field), style), format(getattr(measured, field), style)))
    rows += [
        ("new overhead, counting m_a", f"{predicted.new_overhead:.2%}", ""),
        ("new overhead, counting k_a", f"{predicted.new_overhead_k_a:.2%}", ""),
        ("bound on k_a", "none" if predicted.k_a_bound is None else f"{predicted.k_a_bound:,.1f}", ""),
    ]
    return [f"{name:<34}{first:>10}{second:>10}".rstrip() for name, first, second in rows]
