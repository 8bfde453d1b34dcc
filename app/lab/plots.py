"""The two pictures of a code: its ripples as symbols arrive, and its failure rate against overhead."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ripplecast.lab.trials import Trials, trace_ripples
from ripplecast.protocol.codec.shape import Shape


def panels(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(5.2 * count, 3.8), dpi=110, layout="constrained")
    for index in range(count):
        axes = figure.add_subplot(1, count, index + 1)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def draw_ripples(axes: Axes, shape: Shape, *, inactivation: bool, seed: int) -> None:
    """One block, from the point where the ripples begin to move."""
    taken, intermediate, a_variables = trace_ripples(shape, inactivation=inactivation, seed=seed).T
    received = 100 * taken / shape.symbols
    axes.step(
        received, 100 * intermediate / shape.n, where="post", label=f"intermediate symbols ({shape.n:,})"
    )
    if shape.n_a:
        axes.step(
            received, 100 * a_variables / shape.n_a, "--", where="post", label=f"A-variables ({shape.n_a:,})"
        )
    start = min(90, received[np.argmax(intermediate > shape.n / 20)])
    axes.axvline(100, color="grey", linewidth=0.8)
    axes.set_xlim(start, received[-1] + (received[-1] - start) / 20)
    axes.set(xlabel="symbols received, % of K", ylabel="recovered, %")
    axes.legend(loc="upper left")


def draw_failures(axes: Axes, runs: Mapping[str, Trials], *, in_percent: bool) -> None:
    for label, trials in runs.items():
        rates = trials.failure_rates()
        extra = np.arange(len(rates)) * (100 / trials.symbols if in_percent else 1)
        axes.step(extra, rates, where="post", label=label)
    axes.set_ylim(0.5 / max(len(trials.extra) for trials in runs.values()), 1.5)
    axes.set(yscale="log", ylabel="share of blocks not decoded")
    axes.set_xlabel("overhead, % of K" if in_percent else "symbols beyond K")
    axes.legend()


def plot_run(path: Path, name: str, trials: Trials, *, inactivation: bool, seed: int) -> None:
    figure, (ripples, failures) = panels(2)
    draw_ripples(ripples, trials.shape, inactivation=inactivation, seed=seed)
    draw_failures(failures, {f"{len(trials.extra):,} trials": trials}, in_percent=not inactivation)
    decoder = "with inactivation" if inactivation else "ripples only"
    figure.suptitle(f"{name}, K = {trials.symbols:,}, {decoder}", parse_math=False)
    figure.savefig(path)
