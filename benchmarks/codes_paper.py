"""The paper's claims, and the codes that the ripples alone decode."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ripplecast.lab.equations import measure, predict
from ripplecast.lab.plots import draw_failures, draw_ripples, panels
from ripplecast.lab.trials import Summary, Trials, run_trials
from ripplecast.protocol.codec.profiles import PAPER, PROFILES
from ripplecast.protocol.codec.shape import Design

SEED = 0
TRIALS = 1000

# What `ripplecast design --search --no-annotation` finds with the effort that found `linear`.
TWIN = Design(
    symbols=65320, checks=1073, weight=3, k_a=0, checks_a=0, weight_a=0, psi={},
    phi={
        1: 2384, 2: 508609, 3: 154404, 4: 116150, 6: 57520, 7: 54731, 12: 28152, 14: 39922, 32: 1071,
        36: 37004, 512: 52,
    },
)  # fmt: skip

CODES = {
    "paper": PROFILES["paper"].shape(PAPER.symbols),
    "raptor": PROFILES["raptor"].shape(PAPER.symbols - PAPER.k_a),
    "linear": PROFILES["linear"].shape(PAPER.symbols),
    "linear's unannotated twin": TWIN.shape(PAPER.symbols),
}


@cache
def _ripples_only(name: str) -> Trials:
    return run_trials(CODES[name], inactivation=False, trials=TRIALS, seed=SEED)


def _mean(summary: Summary) -> str:
    if summary.mean_extra is None or summary.interval is None:
        return "failed"
    return (
        f"{100 * summary.mean_extra / summary.symbols:.2f} ± {100 * summary.interval / summary.symbols:.2f} %"
    )


def _percent(extra: int | None, summary: Summary) -> str:
    return "failed" if extra is None else f"{100 * extra / summary.symbols:.2f} %"


def _recovered(times_psi: float) -> str:
    """By the plain rows, with 3.8 % more than k symbols in, if Table I annotated that many times as much."""
    psi = {degree: round(times_psi * share) for degree, share in PAPER.psi.items()}
    phi = {d: share + PAPER.psi.get(d, 0) - psi.get(d, 0) for d, share in PAPER.phi.items()}
    shape = replace(PAPER, phi=phi, psi=psi).shape(PAPER.symbols)
    return f"{100 * measure(shape, 0.038, trials=40, seed=SEED).recovered:.0f} %"


def claims(images: Path) -> list[list[str]]:
    paper, raptor = (_ripples_only(name).summary() for name in ("paper", "raptor"))
    change = _ripples_only("paper").extra.mean() / paper.symbols
    change /= _ripples_only("raptor").extra.mean() / raptor.symbols
    costs = [f"{code.encode_xors:.2f} and {code.decode_xors:.2f}" for code in (paper, raptor)]
    return [
        ["", "Claimed", "Measured"],
        ["Mean overhead of Table I (`paper`)", "3.4 %", _mean(paper)],
        ["Mean overhead of Ω (`raptor`)", "3.8 %", _mean(raptor)],
        ["What annotation does to the overhead", "-10 %", f"{100 * (change - 1):+.0f} %"],
        ["XORs per symbol, to encode and decode", "the same", f"`paper` {costs[0]}; `raptor` {costs[1]}"],
        ["Recovered without the annotated rows, 5 % annotated", '70 %, "typically"', _recovered(2.5)],
        ["The same, Table I's 2 % annotated", "", _recovered(1)],
    ]


def ripples_only(images: Path) -> list[list[str]]:
    rows = [
        [
            "Code",
            "k_a",
            "Checks",
            "Mean overhead",
            "Median",
            "99th",
            "Most",
            "Failures",
            "XORs: encode",
            "decode",
        ]
    ]
    for name, shape in CODES.items():
        summary = _ripples_only(name).summary()
        spread = (summary.percentiles[50], summary.percentiles[99], summary.most_extra)
        rows.append([
            f"`{name}`" if name in PROFILES else name, str(shape.k_a), f"{shape.n - shape.k:,}",
            _mean(summary),
            *(_percent(extra, summary) for extra in spread), f"{summary.failures} of {summary.trials:,}",
            f"{summary.encode_xors:.2f}", f"{summary.decode_xors:.2f}",
        ])  # fmt: skip

    figure, (axes,) = panels(1)
    draw_failures(axes, {name: _ripples_only(name) for name in CODES}, in_percent=True)
    axes.set(xlim=(0, 8), title="Ripples only")
    figure.savefig(images / "failures-ripples.png")

    figure, pair = panels(2)
    for axes, name in zip(pair, ("paper", "linear"), strict=True):
        draw_ripples(axes, CODES[name], inactivation=False, seed=SEED)
        axes.set(title=f"{name}, K = {PAPER.symbols:,}", xlim=(96, 104))
    figure.savefig(images / "ripples.png")
    return rows


def section_five(images: Path) -> list[list[str]]:
    rows = [["ε", "δ₀ from", "δ₀", "P*", "m_a", "Bound on k_a"]]
    for overhead in (0.038, 0.046):
        measured = measure(CODES["paper"], overhead, trials=40, seed=SEED)
        for source, phase in (
            ("density evolution", predict(CODES["paper"], overhead)),
            ("the simulation's mean", predict(CODES["paper"], overhead, measured.recovered)),
            ("(all three simulated)", measured),
        ):
            rows.append([
                f"{100 * overhead:.1f} %", source, f"{phase.recovered:.3f}", f"{phase.p_star:.5f}",
                f"{phase.m_a:.0f}",
                format(bound, ".0f") if (bound := getattr(phase, "k_a_bound", None)) else "",
            ])  # fmt: skip
    return rows


def sizes(images: Path) -> list[list[str]]:
    names = ("paper", "raptor", "linear")
    rows = [["K", "Trials", *(f"`{name}`: {what}" for name in names for what in ("overhead", "XORs"))]]
    for size, count in ((1000, 2000), (4000, 1000), (16_000, 400), (64_000, 100), (256_000, 30)):
        rows.append([f"{size:,}", f"{count:,}"])
        for name in names:
            summary = run_trials(
                PROFILES[name].shape(size), inactivation=False, trials=count, seed=SEED
            ).summary()
            failed = f" ({summary.failures} failed)" if summary.failures else ""
            rows[-1] += [_mean(summary) + failed, f"{summary.encode_xors:.2f} / {summary.decode_xors:.2f}"]
    return rows


def full_rank(images: Path) -> list[list[str]]:
    """Blocks that inactivation cannot finish with the K + K/8 + 256 symbols that a receiver keeps."""
    names = ("paper", "raptor", "linear")
    rows = [["K", "Trials", *(f"`{name}`" for name in names)]]
    for low, high, count in ((1, 300, 200), (301, 3000, 100), (3001, 20_000, 25)):
        sampled = np.unique(np.geomspace(low, high, 100).round()).astype(int).tolist()
        rows.append([f"{len(sampled)} sizes, {low:,} to {high:,}", f"{len(sampled) * count:,}"])
        for name in names:
            runs = (
                run_trials(
                    PROFILES[name].shape(k), inactivation=True, trials=count, seed=SEED, limit=k // 8 + 256
                )
                for k in sampled
            )
            rows[-1].append(str(sum(trials.summary().failures for trials in runs)))
    return rows
