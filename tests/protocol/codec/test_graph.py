import numpy as np
import pytest

from ripplecast.protocol.codec._native import (
    Code,
    Fountain,
    Graph,
    count_xors,
    inactivation_limit,
    precode,
    solve,
)
from ripplecast.protocol.codec.shape import Degree, Shape

X1, X2, X3, A = range(4)
TOY_ROWS = [[X1, X2], [X1, X2, X3], [X2, X3], [X1]]


def toy(rows, k_a, inactivation):
    shape = Shape.build(k=3, checks=0, weight=0, k_a=k_a, phi={1: 1, 2: 1, 3: 1}, psi={})
    graph = Graph(Code(shape), inactivation)
    for row in rows:
        graph.add_equation(row)
    return graph


def solved(graph, symbols):
    values = np.empty((graph.code.variables, symbols.shape[1]), np.uint8)
    solve(graph, symbols, values)
    return values


def test_the_toy_example_without_annotation_starts_at_the_fourth_row():
    graph = toy(TOY_ROWS[:3], k_a=0, inactivation=False)
    assert graph.intermediate_recovered == 0
    graph.add_equation(TOY_ROWS[3])
    assert graph.complete
    assert count_xors(graph) in (2, 3)  # x2 = r1 + x1, then x3 from r3 or from r2


def test_the_annotated_toy_example_gives_four_symbols_for_four_with_inactivation():
    rows = [[*row, A] for row in TOY_ROWS]
    graph = toy(rows, k_a=1, inactivation=True)
    assert (graph.complete, graph.symbols_used, graph.inactivations) == (True, 4, 1)
    values = np.array([[1], [2], [4], [8]], np.uint8)
    symbols = np.array([np.bitwise_xor.reduce(values[row]) for row in rows])
    assert solved(graph, symbols).tolist() == values.tolist()


def test_the_annotated_toy_example_stalls_without_inactivation():
    graph = toy([[*row, A] for row in TOY_ROWS], k_a=1, inactivation=False)
    assert (graph.complete, graph.intermediate_recovered, graph.a_variables_recovered) == (False, 0, 0)


def test_each_ripple_feeds_the_other():
    graph = toy([[X1, A], [X2, A], [X2, X3]], k_a=1, inactivation=False)
    assert (graph.intermediate_recovered, graph.a_variables_recovered) == (0, 0)
    graph.add_equation([X1])
    assert (graph.complete, graph.intermediate_recovered, graph.a_variables_recovered) == (True, 3, 1)


def test_past_the_inactivation_limit_more_symbols_finish_the_block():
    size = 6000
    code = Code(Shape.build(k=size, checks=0, weight=0, phi={7: 1}, psi={}))
    ids = np.arange(100 * size, dtype=np.uint32)
    graph = Graph(code, True)
    graph.add(ids[:size])
    assert (graph.complete, graph.inactivations) == (False, inactivation_limit(size))
    graph.add(ids[size:])
    assert (graph.complete, graph.inactivations) == (True, inactivation_limit(size))

    data, used = np.random.default_rng(0).bytes(4 * size), ids[: graph.symbols_used]
    symbols = np.empty((len(used), 4), np.uint8)
    Fountain([(code.sampler, data, precode(code, data, 4))], 4).encode(np.zeros_like(used), used, symbols)
    assert solved(graph, symbols).tobytes() == data


@pytest.mark.parametrize("variables", [[], [4]])
def test_an_equation_must_name_variables_of_the_code(variables):
    with pytest.raises(ValueError, match="variables of this code"):
        toy([variables], k_a=1, inactivation=False)


def test_solving_needs_a_complete_graph_and_arrays_that_fit():
    graph = toy(TOY_ROWS, k_a=0, inactivation=False)
    with pytest.raises(ValueError, match="too few rows"):
        solved(graph, np.zeros((3, 1), np.uint8))
    with pytest.raises(ValueError, match="differ in symbol size"):
        solve(graph, np.zeros((4, 1), np.uint8), np.zeros((3, 2), np.uint8))
    with pytest.raises(ValueError, match="not complete"):
        solved(toy([], k_a=0, inactivation=False), np.zeros((4, 1), np.uint8))


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (Shape(0, 0, 0, 0, 0, 0, (Degree(2**32, 1, False),)), "1 <= k <= n"),
        (Shape(4, 4, 2, 1, 0, 0, (Degree(2**32, 1, False),)), "k_a <= n_a"),
        (Shape(4, 4, 0, 0, 0, 0, (Degree(2**31, 1, False),)), "must end"),
        (Shape(4, 4, 0, 0, 0, 0, (Degree(2**32, 5, False),)), "does not fit"),
        (Shape(4, 4, 0, 0, 0, 0, (Degree(2**32, 1, True),)), "does not fit"),
        (Shape(4, 6, 0, 0, 3, 0, (Degree(2**32, 1, False),)), "column weight"),
    ],
)
def test_an_impossible_shape_is_refused(shape, message):
    with pytest.raises(ValueError, match=message):
        Code(shape)
