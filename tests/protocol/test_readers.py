"""The targets of `make fuzz`, run briefly on seeded changes to their sound inputs."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.targets import TARGETS

# Where, how many bytes go, and what takes their place.
edits = st.lists(st.tuples(st.integers(0, 4095), st.integers(0, 4), st.binary(max_size=4)), max_size=4)


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("name", TARGETS)
def test_a_reader_keeps_its_promises_on_any_input(name):
    target = TARGETS[name]

    @settings(max_examples=100)
    @given(st.sampled_from(target.seeds()) | st.binary(max_size=80), edits)
    def run(data, changes):
        for place, size, new in changes:
            start = place % (len(data) + 1)
            data = data[:start] + new + data[start + size :]
        target.run(data)

    run()
