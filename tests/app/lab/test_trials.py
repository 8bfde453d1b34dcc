import numpy as np
import pytest

from ripplecast.lab.trials import Trials, draw_ids, encode_xors, run_trials, trace_ripples
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.profiles import PROFILES
from ripplecast.protocol.codec.shape import Shape

UNCODED = Shape.build(k=20, checks=0, weight=0, phi={1: 1}, psi={})


def test_the_seed_alone_decides_the_result():
    def extras(**options):
        return run_trials(
            PROFILES["default"].shape(900), inactivation=True, trials=150, **options
        ).extra.tolist()

    assert extras(seed=1, workers=1) == extras(seed=1, workers=3) != extras(seed=2)
    assert extras(seed=1) != extras(seed=1, for_search=True)


def test_uncoded_symbols_give_the_coupon_collectors_mean():
    steps = []
    summary = run_trials(UNCODED, inactivation=False, trials=3000, seed=0, advance=steps.append).summary()
    assert summary.mean_extra + 20 == pytest.approx(
        sum(20 / n for n in range(1, 21)), abs=2 * summary.interval
    )
    assert (sum(steps), summary.trials, summary.encode_xors, summary.decode_xors) == (3000, 3000, 0, 0)


def test_failed_trials_stay_out_of_the_means_and_in_the_percentiles():
    extra = np.array([0, 1, 1, 2, 2, 2, 3, 3, 4, 5])
    trials = Trials(UNCODED, 5, extra < 5, extra, np.full(10, 7), np.where(extra < 5, 40, 0))
    summary = trials.summary()
    assert (summary.failures, summary.mean_extra, summary.most_extra, summary.decode_xors) == (1, 2, 4, 2)
    assert summary.interval == pytest.approx(1.96 * 1.5**0.5 / 3, rel=1e-3)
    assert summary.percentiles == {50: 2, 90: 4, 99: None, 99.9: None}
    assert trials.failure_rates().tolist() == [0.9, 0.7, 0.4, 0.2, 0.1, 0.1]


@pytest.mark.parametrize("pattern", ["contiguous", "strided", "random"])
def test_ids_are_different_and_below_those_of_a_search(pattern):
    ids = draw_ids(np.random.default_rng(0), 2**19 + 256, pattern)
    assert np.diff(np.sort(ids)).min() > 0
    assert ids.max() < 2**31
    assert (len(set(np.diff(ids[:9]))) == 1) == (pattern != "random")


@pytest.mark.parametrize("profile", PROFILES)
def test_encode_xors_match_a_count_over_rows(profile):
    code = Code(PROFILES[profile].shape(5000))
    parity = sum(max(0, len(check) - 2) for check in code.checks())
    output = np.mean([len(code.neighbours(symbol_id)) - 1 for symbol_id in range(50_000)])
    assert encode_xors(code.shape) == pytest.approx(output + parity / 5000, rel=0.02)


def test_a_trace_ends_with_both_ripples_complete():
    shape = PROFILES["paper"].shape(2000)
    trace = trace_ripples(shape, inactivation=False, seed=0)
    assert trace[-1].tolist() == [len(trace) - 1, shape.n, shape.n_a]
    assert np.diff(trace, axis=0).min() >= 0
