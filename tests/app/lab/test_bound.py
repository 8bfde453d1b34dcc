import numpy as np
import pytest

from ripplecast.lab.bound import error_floor, failure_bound
from ripplecast.lab.trials import run_trials
from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.profiles import DEFAULT
from ripplecast.protocol.codec.shape import Shape


def test_random_rows_give_two_to_the_minus_e():
    assert failure_bound(Code(DEFAULT.shape(30)), [0, 5, 20]) == pytest.approx([1, 2**-5, 2**-20], rel=1e-3)


def test_the_bound_is_close_above_the_measured_floor_of_a_weak_code():
    phi, psi = {1: 2, 2: 30, 3: 20, 4: 10, 12: 13}, {2: 15, 3: 10}
    shape = Shape.build(k=96, checks=14, weight=3, k_a=4, checks_a=4, weight_a=3, phi=phi, psi=psi)
    measured = run_trials(shape, inactivation=True, trials=20_000, seed=0).failure_rates()[[6, 12, 20]]
    bound = failure_bound(Code(shape), [6, 12, 20])
    assert measured[-1] > 500 * 2**-20
    assert np.all((bound / 3 < measured) & (measured < bound * 1.2))
    assert error_floor(Code(shape), 20) == pytest.approx(bound[-1], rel=0.05)
