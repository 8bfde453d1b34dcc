from fractions import Fraction
from math import comb

import numpy as np
import pytest
from scipy.stats import binom

from ripplecast.lab import bound
from ripplecast.protocol import limits
from ripplecast.protocol.codec._native import Graph
from ripplecast.protocol.codec.profiles import DEFAULT, code_for
from ripplecast.protocol.repair import failure_bound, symbols_to_cut, symbols_to_send


def exact_bound(symbols, sent, loss):
    return sum(
        comb(sent, arrived)
        * (1 - loss) ** arrived
        * loss ** (sent - arrived)
        * min(1, 8 * Fraction(2) ** (symbols - arrived))
        for arrived in range(sent + 1)
    )


@pytest.mark.parametrize("symbols", [2, 33, 300])
@pytest.mark.parametrize("percent", [0, 1, 10, 50])
def test_the_repair_is_the_least_that_meets_the_target(symbols, percent):
    sent, loss = symbols_to_send(symbols, percent / 100), Fraction(percent, 100)
    assert exact_bound(symbols, sent, loss) < 5e-7 <= exact_bound(symbols, sent - 1, loss)


@pytest.mark.parametrize(("loss", "copies"), [(0, 1), (0.1, 7), (0.5, 21), (0.95, 283)])
def test_one_symbol_is_repeated(loss, copies):
    assert symbols_to_send(1, loss) == copies


@pytest.mark.parametrize("symbols", [2, 64, 1024])
def test_the_target_is_met_at_the_highest_loss(symbols):
    assert failure_bound(symbols, symbols_to_send(symbols, 0.95), 0.95) < 5e-7


@pytest.mark.parametrize(
    ("symbols", "loss", "trials"), [(8, 0.1, 20_000), (64, 0.2, 10_000), (600, 0.1, 2000)]
)
def test_the_real_decoder_fails_less_than_the_bound_but_not_far_less(symbols, loss, trials):
    chance, code = np.random.default_rng(symbols), code_for(DEFAULT, symbols)
    sent = next(sent for sent in range(symbols, 2000) if failure_bound(symbols, sent, loss) < 0.05)
    failures = 0
    for start in chance.integers(1 << 32, size=trials, dtype=np.uint32):
        graph = Graph(code, True)
        graph.add(np.flatnonzero(chance.random(sent) >= loss).astype(np.uint32) + start)
        failures += not graph.complete
    assert 0.05 < failures / trials / failure_bound(symbols, sent, loss) < 1


@pytest.mark.parametrize("symbols", [12, 32, 33, 130, 512, 513, 1024])
def test_the_target_holds_by_the_union_bound_of_the_actual_code(symbols):
    failing = np.minimum(bound.failure_bound(code_for(DEFAULT, symbols), range(65)), 1)
    for loss in (0, 0.1, 0.5):
        sent = symbols_to_send(symbols, loss)
        chances = binom.pmf(np.arange(symbols, sent + 1), sent, 1 - loss)
        with_enough = chances @ failing[np.minimum(np.arange(len(chances)), 64)]
        assert binom.cdf(symbols - 1, sent, 1 - loss) + with_enough < 1e-6


@pytest.mark.parametrize("most", [384, 1376, 9088])
def test_every_block_is_cut_within_the_limits(most):
    largest = limits.MAX_STREAM_SYMBOLS * most
    for size in (*range(1, largest, 997), most, most + 1, largest):
        symbols = symbols_to_cut(size, most)
        assert size <= symbols * most
        assert symbols <= limits.MAX_STREAM_SYMBOLS
        assert (symbols == 1) == (size <= most)


def test_short_symbols_save_most_of_a_small_blocks_repair():
    def on_the_wire(symbols):
        return symbols_to_send(symbols, 0.1) * (2000 / symbols + 76)

    assert on_the_wire(symbols_to_cut(2000, 1376)) < on_the_wire(2) / 3
