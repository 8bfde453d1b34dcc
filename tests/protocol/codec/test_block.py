import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ripplecast.protocol.codec._native import choose_xor
from ripplecast.protocol.codec.block import Decoder, Encoder
from ripplecast.protocol.codec.profiles import MAX_BLOCK_SYMBOLS, PROFILES
from tests.protocol.codec import reference


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(
    profile=st.sampled_from(list(PROFILES)),
    symbol_size=st.sampled_from([1, 2, 15, 16, 33, 127, 128, 1280]),
    whole=st.integers(0, 70) | st.sampled_from([512, 1024, 1500]),
    offset=st.integers(-1, 1),
    batch=st.sampled_from([1, 7, 64, 10_000]),
    seed=st.integers(0, 2**32),
)
@example(profile="default", symbol_size=1280, whole=0, offset=0, batch=1, seed=0)
def test_round_trip_in_any_order_with_repeats(profile, symbol_size, whole, offset, batch, seed):
    rng = np.random.default_rng(seed)
    data = rng.bytes(max(0, whole * symbol_size + offset))
    encoder, decoder = Encoder(data, symbol_size, profile), Decoder(len(data), symbol_size, profile, True)
    assert encoder.symbols_needed == decoder.symbols_needed == max(1, -(-len(data) // symbol_size))
    different = rng.choice(2**32, 2 * whole + 300, replace=False)
    ids = rng.permutation(np.append(different, different[::2]))
    at_once = Decoder(len(data), symbol_size, profile, True)
    first_seen = ids[np.sort(np.unique(ids, return_index=True)[1])]
    assert at_once.add(first_seen, encoder.symbols(first_seen))
    for start in range(0, len(ids), batch):
        if decoder.add(ids[start : start + batch], encoder.symbols(ids[start : start + batch])):
            break
    assert bytes(decoder.result()) == data
    assert decoder.symbols_used == at_once.symbols_used


@pytest.mark.parametrize(("profile", "size"), [*((name, 65320) for name in PROFILES), ("raptor", 2**18)])
def test_a_large_block_with_the_profiles_own_decoder(profile, size):
    data, ids = np.random.default_rng(0).bytes(8 * size), np.arange(size + size // 16)
    decoder = Decoder(len(data), 8, profile)
    assert decoder.add(ids, Encoder(data, 8, profile).symbols(ids))
    assert bytes(decoder.result()) == data
    assert (decoder.symbols_used <= size + 20) == PROFILES[profile].inactivation


@pytest.mark.parametrize("symbol_size", [1, 15, 16, 31, 32, 63, 64, 65, 127, 128, 129, 191, 1280, 1376, 1399])
def test_the_portable_and_the_vector_xor_agree(symbol_size):
    data, ids = np.random.default_rng(symbol_size).bytes(60 * symbol_size), list(range(100))
    expected = b"".join(reference.Code(PROFILES["default"].shape(60)).encode(data, symbol_size, ids))
    try:
        for widest in (16, 32, 64):
            assert choose_xor(widest) == "portable" or widest > 16
            symbols, decoder = Encoder(data, symbol_size).symbols(ids), Decoder(len(data), symbol_size)
            assert symbols.tobytes() == expected
            assert decoder.add(ids, symbols)
            assert bytes(decoder.result()) == data
    finally:
        choose_xor()


def test_repeats_and_symbols_after_the_end_are_not_counted():
    encoder, decoder = Encoder(bytes(range(200)), 4), Decoder(200, 4)
    assert not decoder.add([0, 0, 5, 5, 0], encoder.symbols([0, 0, 5, 5, 0]))
    assert not decoder.add([], encoder.symbols([]))
    assert decoder.symbols_used == 2
    assert decoder.add(range(100), encoder.symbols(range(100)))
    used, result = decoder.symbols_used, decoder.result()
    assert decoder.add([777], np.zeros((1, 4), np.uint8))
    assert (decoder.symbols_used, bytes(decoder.result()), result.readonly) == (used, bytes(range(200)), True)


def test_the_callers_buffers_may_change_afterwards():
    data = bytearray(range(200))
    encoder, decoder = Encoder(data, 4), Decoder(200, 4)
    data[:] = bytes(200)
    symbols = np.asfortranarray(encoder.symbols(range(100)))
    assert decoder.add(np.arange(100).repeat(2)[::2], symbols)
    symbols[:] = 0
    assert bytes(decoder.result()) == bytes(range(200))


@pytest.mark.parametrize(
    ("ids", "error"),
    [
        ([-1], ValueError),
        ([2**32], ValueError),
        ([2**70], TypeError),
        ([0.5], TypeError),
        ([[1]], ValueError),
    ],
)
def test_bad_ids_raise(ids, error):
    with pytest.raises(error, match="ids must"):
        Encoder(b"abcd", 4).symbols(ids)
    with pytest.raises(error, match="ids must"):
        Decoder(4, 4).add(ids, np.zeros((1, 4), np.uint8))


@pytest.mark.parametrize(
    ("symbols", "error"),
    [
        (np.zeros((1, 4), np.int8), TypeError),
        (b"abcd", TypeError),
        (np.zeros(4, np.uint8), ValueError),
        (np.zeros((1, 3), np.uint8), ValueError),
        (np.zeros((2, 4), np.uint8), ValueError),
    ],
)
def test_bad_symbols_raise_and_leave_the_decoder_as_it_was(symbols, error):
    decoder = Decoder(4, 4)
    with pytest.raises(error, match="symbols must"):
        decoder.add([1], symbols)
    assert decoder.add([1], Encoder(b"abcd", 4).symbols([1]))


@pytest.mark.parametrize(
    ("size", "symbol_size", "profile", "message"),
    [
        (4, 0, "default", "symbol_size must"),
        (4, 65536, "default", "symbol_size must"),
        (4, 4, "turbo", "no profile 'turbo'"),
        (MAX_BLOCK_SYMBOLS + 1, 1, "default", "split the data"),
    ],
)
def test_bad_parameters_raise(size, symbol_size, profile, message):
    with pytest.raises(ValueError, match=message):
        Encoder(bytes(size), symbol_size, profile)
    with pytest.raises(ValueError, match=message):
        Decoder(size, symbol_size, profile)


def test_other_misuse_raises():
    with pytest.raises(TypeError, match="float64"):
        Encoder(np.zeros(4))
    with pytest.raises(ValueError, match="-1 bytes"):
        Decoder(-1)
    with pytest.raises(ValueError, match="not decoded"):
        Decoder(10).result()
