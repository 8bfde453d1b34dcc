"""An upper bound on the chance that K + e symbols lack full rank, for rates too small to simulate.

A block is undecodable exactly when some nonzero codeword of the outer codes meets every received row in an
even number of places. That chance depends only on the codeword's two weights, so the union bound is

    sum over (w, w_a) of  count(w) * count_a(w_a) * P(a row is even on it) ** (K + e)

Light codewords make the error floor, so those of one or two sources are counted in the actual code. The rest
are averaged over all codes of the same size and column weight.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, logsumexp

from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.shape import Shape

Floats = NDArray[np.float64]

_ENUMERATED_SOURCES = 16  # an outer code this small is counted word by word
_LIGHT = 12  # parity weights up to this are counted for pairs of sources


def _log_choose(total: Floats | int, chosen: Floats | int) -> Floats:
    possible = (chosen >= 0) & (chosen <= total)
    with np.errstate(invalid="ignore"):
        value = gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)
    return np.where(possible, value, -np.inf)


def _parity_weights(sources: int, checks: int, weight: int) -> Floats:
    """Entry [i, h]: the chance that i random columns leave h ones on the staircase."""
    ones = np.arange(checks + 1.0)
    add_column = np.zeros((checks + 1, checks + 1))
    for shared in range(weight + 1):
        chance = _log_choose(ones, shared) + _log_choose(checks - ones, weight - shared)
        before = np.flatnonzero(np.isfinite(chance))
        add_column[before, before + weight - 2 * shared] = np.exp(
            chance[before] - _log_choose(checks, weight)
        )
    syndromes = np.zeros((sources + 1, checks + 1))
    syndromes[0, 0] = 1
    for count in range(1, sources + 1):
        mixed = count * weight > 16 * checks + 2 * weight and 2 * weight < checks
        syndromes[count] = syndromes[count - 2] if mixed else syndromes[count - 1] @ add_column
    flips = ones[:, None]
    accumulate = np.exp(
        _log_choose(checks - ones, flips // 2)
        + _log_choose(ones - 1, (flips + 1) // 2 - 1)
        - _log_choose(checks, flips)
    )
    accumulate[0, 0] = 1
    return syndromes @ accumulate


def _staircases(code: Code, annotation: bool) -> NDArray[np.uint8]:
    """Row i: the parity of the codeword that has only source i set."""
    shape = code.shape
    first, sources = (shape.k, shape.k_a) if annotation else (0, shape.k)
    split = shape.n - shape.k
    checks = code.checks()[split:] if annotation else code.checks()[:split]
    columns = np.zeros((sources, len(checks)), np.uint8)
    for number, members in enumerate(checks):
        columns[[member - first for member in members if member < code.size], number] = 1
    return np.bitwise_xor.accumulate(columns, axis=1)


def _every_word(staircases: NDArray[np.uint8]) -> Floats:
    sources, checks = staircases.shape
    words = np.zeros((1, -(-(sources + checks) // 8)), np.uint8)
    for generator in np.packbits(np.hstack([np.eye(sources, dtype=np.uint8), staircases]), axis=1):
        words = np.vstack([words, words ^ generator])
    weights = np.bitwise_count(words).sum(axis=1, dtype=np.intp)
    return np.bincount(weights, minlength=sources + checks + 1).astype(np.float64)


def _light_pairs(staircases: NDArray[np.uint8]) -> Floats:
    """How many pairs of sources have each parity weight up to _LIGHT."""
    order = np.argsort(staircases.sum(axis=1))
    rows = staircases[order].astype(np.float32)
    ones = rows.sum(axis=1)
    counts = np.zeros(_LIGHT + 1)
    for start in range(0, len(rows), 512):
        end = min(start + 512, len(rows))
        reach = np.searchsorted(ones, ones[end - 1] + _LIGHT, side="right")
        apart = ones[start:end, None] + ones[start:reach] - 2 * rows[start:end] @ rows[start:reach].T
        first, second = np.nonzero(apart <= _LIGHT)
        counts += np.bincount(apart[first, second][first < second].astype(np.intp), minlength=_LIGHT + 1)
    return counts


def _log_spectrum(sources: int, checks: int, weight: int, staircases: NDArray[np.uint8] | None) -> Floats:
    """The logarithm of how many codewords an outer code has of each weight."""
    with np.errstate(divide="ignore"):
        if staircases is not None and sources <= _ENUMERATED_SOURCES:
            return np.log(_every_word(staircases))
        counts = np.log(_parity_weights(sources, checks, weight))
        counts += _log_choose(sources, np.arange(sources + 1.0))[:, None]
        if staircases is not None:
            counts[1] = np.log(np.bincount(staircases.sum(axis=1, dtype=np.intp), minlength=checks + 1))
            counts[2, : _LIGHT + 1] = np.log(_light_pairs(staircases))[: checks + 1]
    spectrum = np.full(sources + checks + 1, -np.inf)
    for parity in range(checks + 1):
        span = spectrum[parity : parity + sources + 1]
        np.logaddexp(span, counts[:, parity], out=span)
    return spectrum


def _biases(shape: Shape) -> Floats:
    """For plain and for annotated rows, P(even) - P(odd) on an intermediate word of each weight."""
    n, weights = shape.n, np.arange(shape.n + 1)
    krawtchouk = [np.ones(n + 1), 1 - 2 * weights / n]
    # The recurrence is unstable past n / 2, where the row's complement serves.
    for degree in range(1, max(min(line.degree, n - line.degree) for line in shape.degrees)):
        krawtchouk.append(((n - 2 * weights) * krawtchouk[-1] - degree * krawtchouk[-2]) / (n - degree))
    biases, previous = np.zeros((2, n + 1)), 0
    for below, degree, annotated in shape.degrees:
        bias = krawtchouk[degree] if 2 * degree <= n else krawtchouk[n - degree] * (-1) ** weights
        biases[int(annotated)] += bias * (below - previous) / 2**32
        previous = below
    return biases


def _union_bound(shape: Shape, spectrum: Floats, spectrum_a: Floats, extras: Sequence[int]) -> Floats:
    plain, annotated = _biases(shape)
    bias_a = 1 - 2 * np.arange(shape.n_a + 1) / max(shape.n_a, 1)
    even = np.log(np.maximum((1 + plain[:, None] + annotated[:, None] * bias_a) / 2, 1e-300))
    terms = spectrum[:, None] + spectrum_a + shape.symbols * even
    terms[0, 0] = -np.inf
    matter = terms > -120
    bounds = [logsumexp(np.append(terms[matter] + extra * even[matter], -np.inf)) for extra in extras]
    return np.exp(np.minimum(bounds, 700))


def _spectra(code: Code) -> tuple[Floats, Floats]:
    shape = code.shape
    return (
        _log_spectrum(shape.k, shape.n - shape.k, shape.weight, _staircases(code, annotation=False)),
        _log_spectrum(shape.k_a, shape.n_a - shape.k_a, shape.weight_a, _staircases(code, annotation=True)),
    )


def failure_bound(code: Code, extras: Sequence[int]) -> Floats:
    """For each e of `extras`, a bound on P(K + e symbols with random ids do not have full rank).

    It is tight up to about a thousand symbols. Beyond, rare sets of rows with very many codewords inflate it.
    """
    return _union_bound(code.shape, *_spectra(code), extras)


def error_floor(code: Code, extra: int) -> float:
    """The part of the bound that light codewords make. More symbols lower it only slowly."""
    spectrum, spectrum_a = _spectra(code)
    spectrum[_LIGHT + 1 :] = -np.inf
    return float(_union_bound(code.shape, spectrum, spectrum_a, [extra])[0])


def annotation_floor(code: Code, rows: float) -> float:
    """The chance that so many annotated rows all miss an A-codeword of one or two sources."""
    staircases = _staircases(code, annotation=True)
    missed = 1 - np.arange(code.shape.n_a + _LIGHT + 3) / code.shape.n_a
    missed = np.maximum(missed, 0) ** rows
    singles = missed[1 + staircases.sum(axis=1, dtype=np.intp)].sum()
    return float(singles + _light_pairs(staircases) @ missed[2 : _LIGHT + 3])
