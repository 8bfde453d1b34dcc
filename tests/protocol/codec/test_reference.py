"""The native code and decoder against the plain ones."""

import random

import numpy as np
import pytest

from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.block import Decoder, Encoder
from ripplecast.protocol.codec.profiles import PROFILES
from tests.protocol.codec import reference

SYMBOL_SIZE = 5


def block(profile, size, seed):
    rng = random.Random(seed)
    data = rng.randbytes(size * SYMBOL_SIZE - rng.randrange(SYMBOL_SIZE))
    code = reference.Code(PROFILES[profile].shape(size))
    ids = rng.sample(range(2**32), 3 * size + 400)
    return data, code, zip(ids, Encoder(data, SYMBOL_SIZE, profile).symbols(ids), strict=True)


def data_of(decoder, size):
    values = decoder.values
    return b"".join(values[variable].to_bytes(SYMBOL_SIZE) for variable in range(decoder.code.size))[:size]


def test_the_generator_is_splitmix64():
    generator = reference.Generator(0)
    assert [generator.draw(), generator.draw()] == [0xE220A839, 0x6E789E6A]


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("size", [1, 2, 3, 32, 33, 82, 200, 513, 1025, 2048, 5000])
def test_checks_neighbours_and_symbols_agree(profile, size):
    shape = PROFILES[profile].shape(size)
    native, plain = Code(shape), reference.Code(shape)
    ids = [0, 2**31, 2**32 - 1, *random.Random(size).sample(range(2**32), 200)]
    assert native.checks() == plain.checks
    assert [native.neighbours(i) for i in ids] == [plain.neighbours(i) for i in ids]
    data = random.Random(size).randbytes(size * SYMBOL_SIZE - 2)
    symbols = Encoder(data, SYMBOL_SIZE, profile).symbols(ids)
    assert [bytes(symbol) for symbol in symbols] == plain.encode(data, SYMBOL_SIZE, ids)


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("size", [1, 2, 7, 33, 100, 300, 600, 1100])
def test_inactivation_completes_with_the_first_symbol_that_gives_full_rank(profile, size):
    for seed in range(max(1, min(20, 1000 // size))):
        data, code, symbols = block(profile, size, seed)
        native, plain = Decoder(len(data), SYMBOL_SIZE, profile, True), reference.GaussDecoder(code)
        while not plain.done:
            symbol_id, symbol = next(symbols)
            plain.add(code.neighbours(symbol_id), int.from_bytes(symbol))
            assert native.add([symbol_id], symbol[None]) == plain.done, f"seed {seed}"
        assert bytes(native.result()) == data_of(plain, len(data)) == data, f"seed {seed}"


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("size", [1, 5, 40, 170])
def test_both_ripples_agree_after_every_symbol(profile, size):
    for seed in range(3):
        data, code, symbols = block(profile, size, seed)
        native, plain = Decoder(len(data), SYMBOL_SIZE, profile, False), reference.RippleDecoder(code)
        for symbol_id, symbol in symbols:
            plain.add(code.neighbours(symbol_id), int.from_bytes(symbol))
            assert native.add([symbol_id], symbol[None]) == plain.done, f"seed {seed}"
            recovered = [len(plain.values.keys() & kind) for kind in (code.intermediate, code.a_variables)]
            assert native.ripples == (recovered[0], code.shape.n, recovered[1], code.shape.n_a)
            if plain.done:
                break
        assert bytes(native.result()) == data_of(plain, len(data)) == data, f"seed {seed}"


@pytest.mark.parametrize("profile", PROFILES)
def test_both_outer_codes_have_full_rank_and_keep_to_their_own_variables(profile):
    for size in [*range(1, 130), *np.geomspace(130, 65320, 12).astype(int).tolist()]:
        shape = PROFILES[profile].shape(size)
        checks, split = Code(shape).checks(), shape.n - shape.k
        assert len(checks) == split + shape.n_a - shape.k_a
        # Each row's highest variable is its own, so the rows are independent.
        assert [max(check) for check in checks] == list(range(size, size + len(checks)))
        assert all(len(set(check)) == len(check) for check in checks)
        a_variables = {*range(shape.k, size), *range(shape.n + shape.k_a, shape.n + shape.n_a)}
        assert all(a_variables.isdisjoint(check) for check in checks[:split])
        assert all(a_variables.issuperset(check) for check in checks[split:])
