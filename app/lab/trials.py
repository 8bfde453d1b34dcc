"""Seeded trials on the product's decoder. Only the graph runs: payloads change no count."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from math import sqrt
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ripplecast.protocol.codec._native import Code, Graph, count_xors
from ripplecast.protocol.codec.shape import Shape

IdPattern = Literal["contiguous", "strided", "random"]

PERCENTILES = (50, 90, 99, 99.9)

# Trials draw ids below this and a search draws them above, so no code is judged on what it was fitted to.
_HALF = 1 << 31
_SYMBOLS_PER_TASK = 1 << 17


def degree_shares(shape: Shape) -> tuple[dict[int, float], dict[int, float]]:
    """Phi and Psi as probabilities by degree."""
    tables: tuple[dict[int, float], dict[int, float]] = ({}, {})
    previous = 0
    for below, degree, annotated in shape.degrees:
        tables[annotated][degree] = (below - previous) / 2**32
        previous = below
    return tables


def encode_xors(shape: Shape) -> float:
    """The XORs that run both outer codes and then make K output symbols, divided by K."""
    phi, psi = degree_shares(shape)
    output = sum((degree - 1) * share for degree, share in phi.items())
    output += sum(degree * share for degree, share in psi.items())
    parity = sum(
        sources * weight - 1
        for sources, weight in ((shape.k, shape.weight), (shape.k_a, shape.weight_a))
        if sources * weight
    )
    return output + parity / shape.symbols


def draw_ids(rng: np.random.Generator, count: int, pattern: IdPattern) -> NDArray[np.uint32]:
    """`count` different ids below 2**31."""
    if pattern == "random":
        return rng.choice(_HALF, count, replace=False).astype(np.uint32)
    stride = 1 << int(rng.integers(1, 11)) if pattern == "strided" else 1
    start = int(rng.integers(_HALF - count * stride))
    return np.arange(start, start + count * stride, stride, dtype=np.uint32)


@dataclass(frozen=True)
class Summary:
    """Means are over the trials that finished. A percentile that falls on a failed trial is None."""

    symbols: int
    trials: int
    failures: int
    mean_extra: float | None
    interval: float | None  # half the width of the mean's 95 % confidence interval
    percentiles: dict[float, int | None]
    most_extra: int | None
    inactivations: float | None
    encode_xors: float
    decode_xors: float | None


@dataclass(frozen=True)
class Trials:
    """One entry for each trial. A trial that had not finished with `limit` extra symbols has failed."""

    shape: Shape
    limit: int
    finished: NDArray[np.bool_]
    extra: NDArray[np.int64]  # symbols beyond K
    inactivations: NDArray[np.int64]
    xors: NDArray[np.int64]

    @property
    def symbols(self) -> int:
        return self.shape.symbols

    def failure_rates(self) -> NDArray[np.float64]:
        """Entry e: the share of trials that had not finished with K + e symbols."""
        finished = np.bincount(self.extra[self.finished], minlength=int(self.extra.max()) + 1).cumsum()
        return np.asarray((len(self.extra) - finished) / len(self.extra))

    def summary(self) -> Summary:
        extra = self.extra[self.finished]
        ranked = np.where(self.finished, self.extra, self.limit + 1)
        percentiles = {rank: int(np.percentile(ranked, rank, method="inverted_cdf")) for rank in PERCENTILES}
        some = len(extra) > 0
        spread = NormalDist().inv_cdf(0.975) * float(extra.std(ddof=1)) if len(extra) > 1 else None
        return Summary(
            symbols=self.symbols,
            trials=len(self.extra),
            failures=len(self.extra) - len(extra),
            mean_extra=float(extra.mean()) if some else None,
            interval=None if spread is None else spread / sqrt(len(extra)),
            percentiles={rank: value if value <= self.limit else None for rank, value in percentiles.items()},
            most_extra=int(extra.max()) if some else None,
            inactivations=float(self.inactivations[self.finished].mean()) if some else None,
            encode_xors=encode_xors(self.shape),
            decode_xors=float(self.xors[self.finished].mean()) / self.symbols if some else None,
        )


def run_trials(
    shape: Shape,
    *,
    inactivation: bool,
    trials: int,
    seed: int,
    pattern: IdPattern = "contiguous",
    limit: int | None = None,
    for_search: bool = False,
    workers: int | None = None,
    advance: Callable[[int], None] = lambda trials: None,
) -> Trials:
    """The result depends on the seed and not on the number of workers, which defaults to every core."""
    code = Code(shape)
    limit = code.size + 256 if limit is None else limit
    per_task = max(1, min(1024, _SYMBOLS_PER_TASK // code.size))

    def run_task(first: int) -> NDArray[np.int64]:
        rng = np.random.default_rng([seed, code.size, first])
        outcomes = []
        for _ in range(min(per_task, trials - first)):
            graph = Graph(code, inactivation)
            graph.add(draw_ids(rng, code.size + limit, pattern) | np.uint32(_HALF if for_search else 0))
            xors = count_xors(graph) if graph.complete else 0
            outcomes.append((graph.complete, graph.symbols_used - code.size, graph.inactivations, xors))
        return np.array(outcomes, np.int64)

    batches = []
    pool = ThreadPoolExecutor(workers or os.cpu_count())
    try:
        for batch in pool.map(run_task, range(0, trials, per_task)):
            batches.append(batch)
            advance(len(batch))
    finally:
        pool.shutdown(cancel_futures=True)
    finished, extra, inactivations, xors = np.concatenate(batches).T
    return Trials(shape, limit, finished.astype(np.bool_), extra, inactivations, xors)


def trace_ripples(shape: Shape, *, inactivation: bool, seed: int) -> NDArray[np.int64]:
    """One trial, as rows of (symbols taken, intermediate symbols recovered, A-variables recovered)."""
    code = Code(shape)
    graph = Graph(code, inactivation)
    ids = draw_ids(np.random.default_rng(seed), 2 * code.size + 256, "contiguous")
    rows = [(0, graph.intermediate_recovered, graph.a_variables_recovered)]
    while not graph.complete and graph.add(ids[graph.symbols_used :][:1]):
        rows.append((graph.symbols_used, graph.intermediate_recovered, graph.a_variables_recovered))
    return np.array(rows, np.int64)
