"""Section V of the paper: what the plain rows recover, and how many A-variables that releases.

The paper writes delta_0 for the unrecovered share in Section IV and for the recovered share in Section V.
Here it is called `recovered`.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from math import exp, log

import numpy as np

from ripplecast.lab.trials import degree_shares, draw_ids
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.shape import Shape


@dataclass(frozen=True)
class FirstPhase:
    """The state once the intermediate ripple has run dry on the plain rows and its outer code alone."""

    recovered: float  # delta_0
    p_star: float  # the share of all rows that are now A-equations
    m_a: float  # the A-variables that those name


@dataclass(frozen=True)
class Prediction(FirstPhase):
    new_overhead: float  # the paper's formula, which counts m_a symbols of information
    new_overhead_k_a: float  # the same with k_a, which is what the A-variables carry
    k_a_bound: float | None  # None where the A-variables have no outer code


def predict_recovered(shape: Shape, received: float) -> float:
    """Density evolution, less the outer code: the first x = 1 - exp(-received * Phi'(x) / n)."""
    phi, _ = degree_shares(shape)
    shares = np.linspace(0, 1, 20_001)
    slope = sum((degree * share * shares ** (degree - 1) for degree, share in phi.items()), 0 * shares)
    return float(shares[np.argmax(-np.expm1(-received / shape.n * slope) <= shares)])


def predict(shape: Shape, overhead: float, recovered: float | None = None) -> Prediction:
    """The equations for an annotated code and (1 + overhead) * k received symbols."""
    received = (1 + overhead) * shape.k
    if recovered is None:
        recovered = predict_recovered(shape, received)
    p_star = sum(share * recovered**degree for degree, share in degree_shares(shape)[1].items())
    m_a = shape.n_a * (1 - exp(-received * p_star / shape.n_a))
    rate = shape.k_a / shape.n_a
    return Prediction(
        recovered=recovered,
        p_star=p_star,
        m_a=m_a,
        new_overhead=(overhead * shape.k - m_a) / (shape.k + m_a),
        new_overhead_k_a=(overhead * shape.k - shape.k_a) / shape.symbols,
        k_a_bound=-rate * received * p_star / log(1 - rate) if rate < 1 else None,
    )


def peel(rows: list[list[int]]) -> set[int]:
    """The variables that edge deletion recovers. The native graph tells how many, but not which."""
    unknowns = [len(row) for row in rows]
    rows_of = defaultdict(list)
    for number, row in enumerate(rows):
        for variable in row:
            rows_of[variable].append(number)
    ripple = [row[0] for row in rows if len(row) == 1]
    recovered: set[int] = set()
    while ripple:
        variable = ripple.pop()
        if variable not in recovered:
            recovered.add(variable)
            for number in rows_of[variable]:
                unknowns[number] -= 1
                if unknowns[number] == 1:
                    ripple.extend(other for other in rows[number] if other not in recovered)
    return recovered


def measure(
    shape: Shape,
    overhead: float,
    *,
    trials: int,
    seed: int,
    advance: Callable[[int], None] = lambda trials: None,
) -> FirstPhase:
    """What `predict` predicts, as the mean of the counts in `trials` blocks."""
    code, rng = Code(shape), np.random.default_rng(seed)
    checks = code.checks()[: shape.n - shape.k]
    received = round((1 + overhead) * shape.k)
    a_variables = {*range(shape.k, shape.symbols), *range(shape.n + shape.k_a, code.variables)}
    counts = []
    for _ in range(trials):
        rows = [code.neighbours(symbol_id) for symbol_id in draw_ids(rng, received, "contiguous").tolist()]
        recovered = peel(checks + [row for row in rows if row[-1] not in a_variables])
        named = [row[-1] for row in rows if row[-1] in a_variables and recovered.issuperset(row[:-1])]
        counts.append((len(recovered) / shape.n, len(named) / received, len(set(named))))
        advance(1)
    return FirstPhase(*np.mean(counts, axis=0).tolist())
