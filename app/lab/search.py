"""A numerical search for a code that the ripples alone decode with little overhead.

A trial is too noisy to rank dozens of degree shares one by one. So CMA-ES moves a few settings that mean
something (how large a ripple to keep, when the A-variables decode, the sizes of the outer codes), a linear
program turns them into the cheapest Phi that keeps that ripple, and the product's decoder scores the result.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import comb, exp, floor, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linprog

from ripplecast.lab.bound import annotation_floor
from ripplecast.lab.trials import Trials, run_trials
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.profiles import PROFILES
from ripplecast.protocol.codec.shape import Design
from ripplecast.protocol.errors import LocalError

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about plotting, which is not used
    import cma

_POPULATION = 12
_TRIALS = 12  # for each design of a generation


class Settings(NamedTuple):
    """At a recovered share x, the ripple aims at ripple * sqrt(n) * (x + start)**rise * (1 - x)**fall."""

    ripple: float
    start: float
    rise: float
    fall: float
    left: float  # the unknowns that are left to the outer code, for each of its checks
    mean_degree: float
    checks: float  # over sqrt(K)
    weight: float
    k_a: float  # over sqrt(K)
    checks_a: float  # over k_a
    weight_a: float
    annotated_degree: float  # Psi mixes the two degrees beside it
    unlock: float  # the share recovered when the A-variables decode
    surplus: float  # A-equations at that point, over k_a


# k_a stays above zero, or the search could answer with a code that is not annotated.
_LOW = np.array(Settings(0.8, 0.005, 0.05, 0.4, 0.4, 3.5, 1.6, 2.5, 0.125, 0.5, 2.5, 1.0, 0.1, 1.0))
_HIGH = np.array(Settings(8.0, 0.5, 1.2, 1.4, 3.0, 6.5, 10.0, 4.49, 2.0, 6.0, 5.49, 6.0, 0.98, 4.0))


@dataclass(frozen=True)
class Budget:
    """The most XORs per symbol that a design may cost."""

    encode_xors: float
    decode_xors: float


def paper_budget(size: int) -> Budget:
    """What the `paper` profile costs at this K."""
    shape = PROFILES["paper"].shape(size)
    summary = run_trials(shape, inactivation=False, trials=100, seed=0, for_search=True).summary()
    return Budget(summary.encode_xors, summary.decode_xors or summary.encode_xors)


def _settings(point: NDArray[np.float64]) -> Settings:
    """Spreads the unit cube over each setting's range, on a logarithmic scale."""
    return Settings(*(_LOW * (_HIGH / _LOW) ** np.clip(point, 0, 1)).tolist())


def _annotated_rows(settings: Settings, k_a: int) -> dict[int, float]:
    """How many rows of each degree to annotate, so that enough are A-equations at `unlock` (Section V)."""
    low = floor(settings.annotated_degree)
    mix = {low: low + 1 - settings.annotated_degree, low + 1: settings.annotated_degree - low}
    released = sum(share * settings.unlock**degree for degree, share in mix.items())
    return {degree: share * settings.surplus * k_a / released for degree, share in mix.items()}


def _plain_rows(settings: Settings, n: int, checks: int, annotated: dict[int, float]) -> dict[int, float]:
    """The fewest plain rows that keep the wanted ripple, by degree; none if that cannot be done."""
    degrees = np.unique(np.geomspace(1, min(n // 4, 512), 48).round())
    recovered = 1 - np.geomspace(1, min(0.5, settings.left * checks / n), 100)
    recovered = np.union1d(recovered, np.linspace(0, 0.5, 40))
    unknown = 1 - recovered
    ripple = (
        settings.ripple / sqrt(n) * (recovered + settings.start) ** settings.rise * unknown**settings.fall
    )
    # Rows of degree d have released each variable d * x**(d - 1) / n times; an unknown one, never.
    needed = -np.log(unknown - np.minimum(ripple, 0.9 * unknown))
    for degree, rows in annotated.items():
        needed -= (recovered >= settings.unlock) * rows / n * degree * recovered ** (degree - 1)
    releases = degrees * recovered[:, None] ** (degrees - 1)
    spent = sum(rows / n * (degree - settings.mean_degree) for degree, rows in annotated.items())
    answer = linprog(
        np.ones(len(degrees)),
        A_ub=-releases,
        b_ub=-needed,
        A_eq=[degrees - settings.mean_degree],
        b_eq=[-spent],
    )
    if not answer.success:
        return {}
    return {int(degree): n * float(share) for degree, share in zip(degrees, answer.x, strict=True)}


def design_from(settings: Settings, size: int, annotated: bool) -> Design | None:
    k_a = max(1, round(settings.k_a * sqrt(size))) if annotated else 0
    checks = round(settings.checks * sqrt(size))
    psi = _annotated_rows(settings, k_a)
    phi = _plain_rows(settings, size - k_a + checks, checks, psi)
    if not phi:
        return None
    scale = 10**6 / (sum(phi.values()) + sum(psi.values()))
    millionths = [
        {d: round(scale * rows) for d, rows in table.items() if scale * rows >= 1} for table in (phi, psi)
    ]
    checks_a, weight_a = round(settings.checks_a * k_a), round(settings.weight_a) if annotated else 0
    return Design(size, checks, round(settings.weight), k_a, checks_a, weight_a, *millionths)


def _floor(design: Design) -> float:
    """The chance that no row meets some light codeword: too rare for the trials to see, and very costly.

    Among the intermediate symbols, those are two sources with the same checks.
    """
    degree = sum(d * share for table in (design.phi, design.psi) for d, share in table.items()) / 10**6
    shape = design.shape(design.symbols)
    twins = comb(shape.k, 2) / comb(design.checks, shape.weight) * exp(-2 * degree)
    annotated_rows = design.symbols * sum(design.psi.values()) / 10**6
    return twins + (annotation_floor(Code(shape), annotated_rows) if shape.k_a else 0)


def _cost(design: Design, trials: Trials, budget: Budget) -> float:
    """Overhead over sqrt(K), as a root mean square so that a long tail costs more than its mean."""
    overhead = sqrt(float(np.mean(trials.extra**2.0)) / trials.symbols)
    summary = trials.summary()
    decode = summary.decode_xors or budget.decode_xors
    excess = max(0, summary.encode_xors - budget.encode_xors) + max(0, decode - budget.decode_xors)
    return overhead + 4 * excess + 400 * _floor(design)


def search(
    size: int,
    budget: Budget,
    *,
    annotated: bool,
    generations: int,
    seed: int,
    advance: Callable[[int], None] = lambda generations: None,
) -> Design:
    """Scores each generation on fresh trials, then picks among the last few centres with many more."""
    rng = np.random.default_rng(seed)
    limit = 24 * round(sqrt(size))
    # A margin, so that the chosen design keeps to the budget on other seeds too.
    budget = Budget(budget.encode_xors, budget.decode_xors * 0.99)

    def score(point: NDArray[np.float64], count: int, trial_seed: int) -> tuple[float, Design | None]:
        design = design_from(_settings(point), size, annotated)
        if design is None:
            return 1000.0, None
        outcome = run_trials(
            design.shape(size),
            inactivation=False,
            trials=count,
            seed=trial_seed,
            limit=limit,
            for_search=True,
        )
        return _cost(design, outcome, budget), design

    options = {"bounds": [0, 1], "popsize": _POPULATION, "verbose": -9, "seed": np.nan}
    options["randn"] = lambda *shape: rng.standard_normal(shape)
    strategy = cma.CMAEvolutionStrategy([0.5] * len(_LOW), 0.18, options)
    centres = []
    for _ in range(generations):
        points, trial_seed = strategy.ask(), int(rng.integers(1 << 32))
        strategy.tell(points, [score(point, _TRIALS, trial_seed)[0] for point in points])
        centres.append(strategy.result.xfavorite)
        advance(1)
    # The best score of a noisy search is mostly luck. Its centres, and their mean, are not.
    finalists = [*centres[::-3][:5], np.mean(centres[-max(1, generations // 5) :], axis=0)]
    trial_seed = int(rng.integers(1 << 32))
    _, best = min((score(point, 12 * _TRIALS, trial_seed) for point in finalists), key=lambda pair: pair[0])
    if best is None:
        raise LocalError(f"the search found no code for {size:,} symbols; try more generations")
    return best
