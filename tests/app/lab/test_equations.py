from dataclasses import replace

import numpy as np
import pytest

from ripplecast.lab.equations import measure, peel, predict
from ripplecast.protocol.codec._native import Code, Graph
from ripplecast.protocol.codec.profiles import PAPER

# Far from the threshold, so that a small block stops where a large one would.
HEAVILY_ANNOTATED = replace(PAPER, phi={1: 200, 2: 300, 3: 200, 10: 100}, psi={1: 30, 2: 100, 3: 70}).shape(
    8000
)


def test_the_equations_on_the_papers_numbers():
    prediction = predict(PAPER.shape(65320), overhead=0.038, recovered=0.7)
    assert prediction.p_star == pytest.approx(0.015 * 0.49 + 0.005 * 0.343, rel=1e-4)
    assert prediction.m_a == pytest.approx(553.0, abs=0.1)
    assert prediction.new_overhead == pytest.approx((2451.76 - 553.0) / 65073.0, rel=1e-3)
    assert prediction.new_overhead_k_a == pytest.approx(1651.76 / 65320)
    assert prediction.k_a_bound == pytest.approx(527.6, abs=0.1)


@pytest.mark.parametrize("overhead", [0.0, 0.1])
def test_the_equations_match_simulation(overhead):
    shape = replace(HEAVILY_ANNOTATED, n_a=1500)
    predicted, measured = predict(shape, overhead), measure(shape, overhead, trials=6, seed=0)
    assert measured.recovered == pytest.approx(predicted.recovered, rel=0.04)
    given = predict(shape, overhead, measured.recovered)
    assert (measured.p_star, measured.m_a) == pytest.approx((given.p_star, given.m_a), rel=0.04)


def test_at_the_bound_on_k_a_the_a_equations_name_k_a_variables():
    shape = HEAVILY_ANNOTATED
    k_a = round(predict(shape, 0.05).k_a_bound)
    at_bound = replace(shape, k_a=k_a, n_a=4 * k_a)
    assert measure(at_bound, 0.05, trials=6, seed=0).m_a == pytest.approx(k_a, rel=0.06)


def test_peeling_recovers_what_the_native_ripples_do():
    code = Code(HEAVILY_ANNOTATED)
    graph = Graph(code, False)
    graph.add(np.arange(6000, dtype=np.uint32))
    recovered = peel(code.checks() + [code.neighbours(symbol_id) for symbol_id in range(6000)])
    assert 1000 < len(recovered) == graph.intermediate_recovered + graph.a_variables_recovered < 7000
