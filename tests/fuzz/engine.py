"""Runs one target under libFuzzer: engine TARGET [LIBFUZZER ARGUMENT...]."""

import sys

import atheris

with atheris.instrument_imports(include=["ripplecast"]):
    from tests.fuzz.targets import TARGETS

atheris.Setup([sys.argv[0], *sys.argv[2:]], TARGETS[sys.argv[1]].run)
atheris.Fuzz()
