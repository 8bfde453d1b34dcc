"""A sample of the promises about overhead. `python -m benchmarks.codes` checks them at every K."""

from dataclasses import replace

import numpy as np
import pytest

from ripplecast.lab.bound import error_floor, failure_bound
from ripplecast.lab.trials import run_trials
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.profiles import DEFAULT, PROFILES


def test_default_is_annotated_from_two_symbols_on():
    for size in [*range(2, 1100), 8192, 2**18]:
        shape = DEFAULT.shape(size)
        assert shape.k + shape.k_a == size
        assert shape.n_a > shape.k_a > 0
        assert any(line.annotated for line in shape.degrees)


@pytest.mark.parametrize("pattern", ["contiguous", "strided", "random"])
def test_default_needs_under_three_extra_symbols(pattern):
    extras = []
    for size in [*range(1, 41), 64, 100, 256, 512, 513, 1024, 1025, 2000, 4096, 16384]:
        count = max(20, min(100, 100_000 // size))
        trials = run_trials(DEFAULT.shape(size), inactivation=True, trials=count, seed=0, pattern=pattern)
        assert trials.extra.mean() <= 3, f"K = {size}"
        extras += trials.extra.tolist()
    assert np.mean(extras) < 1.8
    assert np.mean(np.array(extras) > 20) <= 0.001


def test_default_has_no_error_floor_at_the_sizes_of_live_streams():
    extras = np.arange(0, 41, 8)
    for size in [*range(1, 70), *range(70, 1024, 17), 512, 513, 1024]:
        assert np.all(failure_bound(Code(DEFAULT.shape(size)), extras) <= 2 * 2.0**-extras + 1e-7), (
            f"K = {size}"
        )


def test_avoiding_twins_lowers_the_floor_of_a_size_that_would_have_them():
    shape = DEFAULT.shape(2048)
    assert error_floor(Code(shape), 64) < 1e-5 < error_floor(Code(replace(shape, avoids_twins=False)), 64)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_block_has_full_rank_by_the_time_a_receiver_stops_collecting(profile):
    for size in (1, 2, 3, 10, 82, 170, 330, 1000, 2000, 4000):
        shape, count = PROFILES[profile].shape(size), min(100, 100_000 // size)
        trials = run_trials(shape, inactivation=True, trials=count, seed=0, limit=size // 8 + 256)
        assert trials.finished.all(), f"K = {size}"


def test_with_ripples_alone_linear_beats_the_paper_at_no_more_xors():
    paper, linear = (
        run_trials(PROFILES[name].shape(65320), inactivation=False, trials=24, seed=0).summary()
        for name in ("paper", "linear")
    )
    assert paper.failures == linear.failures == 0
    assert 0.03 < paper.mean_extra / 65320 < 0.035
    assert linear.mean_extra / 65320 < 0.015
    assert PROFILES["linear"].shape(65320).k_a > 0
    assert linear.encode_xors <= paper.encode_xors
    assert linear.decode_xors <= paper.decode_xors
