"""The `default` profile: its overhead at every K, its tail, and what annotation gives it."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import get_args

import numpy as np
import raptorq

from ripplecast.lab.bound import error_floor, failure_bound
from ripplecast.lab.plots import panels
from ripplecast.lab.trials import IdPattern, Trials, run_trials
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.profiles import DEFAULT
from ripplecast.protocol.codec.shape import Degree, Shape

SEED = 0
FILE_SIZES = [1024, 2048, 4096, 8192, 16384]  # the ends of the ranges that are reported apart


def _trials(shape: Shape, count: int, pattern: IdPattern = "contiguous", seed: int = SEED) -> Trials:
    return run_trials(shape, inactivation=True, trials=count, seed=seed, pattern=pattern)


def _unannotated(shape: Shape, more_checks: int) -> Shape:
    degrees = tuple(Degree(below, degree, False) for below, degree, _ in shape.degrees)
    k, n = shape.symbols, shape.n + shape.k_a + more_checks
    return replace(shape, k=k, n=n, k_a=0, n_a=0, weight_a=0, degrees=degrees)


def _raptorq_extras(size: int, count: int) -> list[int]:
    """From a random half of its first 2K packets, so that source and repair symbols mix."""
    rng, symbol_size = np.random.default_rng(SEED), 64
    data = rng.bytes(size * symbol_size)
    packets = raptorq.Encoder.with_defaults(data, symbol_size).get_encoded_packets(size)
    if len(packets) != 2 * size:
        raise RuntimeError("raptorq did not make one block of K symbols")
    extras = []
    for _ in range(count):
        decoder = raptorq.Decoder.with_defaults(len(data), symbol_size)
        results = (decoder.decode(packets[index]) for index in rng.permutation(len(packets)))
        extras.append(next(taken for taken, result in enumerate(results, 1) if result == data) - size)
    return extras


def annotation(images: Path) -> list[list[str]]:
    rows = [
        ["K", "Code", "Trials", "Mean extra", "99th", "Above 20", "Inactivations", "XORs: encode", "decode"]
    ]
    for size, count in ((100, 20_000), (1024, 10_000), (4096, 5000), (16384, 1500)):
        shape = DEFAULT.shape(size)
        for name, variant in (
            ("`default`", shape),
            ("no annotation", _unannotated(shape, 0)),
            ("no annotation, k_a more checks", _unannotated(shape, shape.k_a)),
        ):
            trials = _trials(variant, count)
            summary = trials.summary()
            rows.append([
                f"{size:,}", name, f"{count:,}", f"{summary.mean_extra:.2f} ± {summary.interval:.2f}",
                str(summary.percentiles[99]), str((trials.extra > 20).sum()), f"{summary.inactivations:.0f}",
                f"{summary.encode_xors:.1f}", f"{summary.decode_xors:.1f}",
            ])  # fmt: skip
        extras = np.array(_raptorq_extras(size, count // 10))
        high = np.percentile(extras, 99, method="inverted_cdf")
        figures = [f"{len(extras):,}", f"{extras.mean():.3f}", str(high), str((extras > 20).sum())]
        rows.append([f"{size:,}", "`raptorq`", *figures, "", "", ""])
    return rows


def sweep(images: Path) -> list[list[str]]:
    """Every K, with each pattern of ids."""
    patterns: tuple[IdPattern, ...] = get_args(IdPattern)
    rows = [["K", "Trials at each K", *(f"Mean extra: {name}" for name in patterns), "Worst K", "Above 20"]]
    for low, high in pairwise([0, 32, 512, *FILE_SIZES]):
        count = 1000 if high <= 32 else 100 if high <= 1024 else 1
        extras = np.array([
            [_trials(DEFAULT.shape(size), count, name, seed).extra for seed, name in enumerate(patterns)]
            for size in range(low + 1, high + 1)
        ])  # fmt: skip
        rows.append([
            f"{low + 1:,} to {high:,}", f"{count * len(patterns):,}",
            *(f"{mean:.2f}" for mean in extras.mean(axis=(0, 2))),
            f"{extras.mean(axis=(1, 2)).max():.2f}" if count > 1 else "",
            f"{(extras > 20).sum()} of {extras.size:,}",
        ])  # fmt: skip
    return rows


def tail(images: Path) -> list[list[str]]:
    """P(not decoded with K + e symbols) at the sizes that live streams use."""
    extras, shown = np.arange(33), [0, 4, 8, 12, 16, 20, 24, 32]
    rows = [["", *(f"e = {extra}" for extra in shown)]]
    figure, (axes,) = panels(1)
    for size, count in ((20, 2_000_000), (100, 2_000_000), (1024, 500_000)):
        rates = np.append(_trials(DEFAULT.shape(size), count).failure_rates(), np.zeros(len(extras)))[extras]
        rows.append(
            [f"K = {size:,}, {count:,} trials", *(f"{rate:.1e}" if rate else "0" for rate in rates[shown])]
        )
        axes.plot(extras[rates > 0], rates[rates > 0], "o", markersize=3, label=f"measured, K = {size:,}")
    worst = np.max(
        [failure_bound(Code(DEFAULT.shape(size)), extras.tolist()) for size in range(1, 1025)], axis=0
    )
    rows.append(["Bound, worst K of 1 to 1,024", *(f"{min(rate, 1):.1e}" for rate in worst[shown])])
    axes.plot(extras, np.minimum(worst, 1), color="black", linewidth=1, label="bound, worst K to 1,024")
    axes.set(yscale="log", xlabel="symbols beyond K", ylabel="share of blocks not decoded", title="default")
    axes.legend()
    figure.savefig(images / "failures-default.png")
    return rows


def floor(images: Path) -> list[list[str]]:
    rows = [["K", "Floor at K + 64, computed", "Trials", "Mean extra", "Above 20", "Above 64"]]
    for size, count in ((2048, 40_000), (4096, 20_000), (8192, 10_000), (16384, 3000)):
        shape = DEFAULT.shape(size)
        extra = _trials(shape, count, seed=SEED + 1).extra
        rows.append([
            f"{size:,}", f"{error_floor(Code(shape), 64):.0e}", f"{count:,}", f"{extra.mean():.2f}",
            str((extra > 20).sum()), str((extra > 64).sum()),
        ])  # fmt: skip
    return rows
