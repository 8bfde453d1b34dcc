"""Targets for `Encoder` and `Decoder`."""

import io
import random
from contextlib import suppress

import numpy as np

from ripplecast import Decoder, Encoder
from ripplecast.protocol.codec.profiles import PROFILES

_DTYPES = ("u1", "i1", "u2", "u4", ">u4", "i4", "u8", "i8", "f4", "f8", "?", "O", "S1", "c8")
_NUMBERS = (0, 1, 2, 7, 64, 1280, -1, 65535, 65536, 1 << 31, 1 << 32, 1 << 50, 1 << 64, 1.5, None, "8", True)


class _Choices(io.BytesIO):
    """Reads the input as a row of choices. Past its end, each is the first."""

    def below(self, limit):
        return int.from_bytes(self.read(((limit - 1).bit_length() + 7) // 8)) % limit

    def one_of(self, options):
        return options[self.below(len(options))]


def codec(data):
    """Any ids, in any batches, decode to the content or not at all. Wrong symbols only spoil the result."""
    choose = _Choices(data)
    profile, inactivation = choose.one_of(list(PROFILES)), choose.one_of((None, True, False))
    symbols = 1 + choose.below(choose.one_of((8, 40, 300, 600, 1100, 2500)))
    symbol_size = 1 + choose.below(choose.one_of((4, 70, 300)))
    content = random.Random(symbols).randbytes(max(symbols * symbol_size - choose.below(symbol_size + 1), 0))
    encoder = Encoder(content, symbol_size, profile)
    decoder = Decoder(len(content), symbol_size, profile, inactivation)
    spoiled = False
    for _ in range(12):
        start, step, count = choose.below(1 << 32), choose.below(256), choose.below(symbols + 40)
        ids = (start + step * np.arange(count)) % (1 << 32)
        rows = encoder.symbols(ids)
        if count and choose.below(16) == 15:
            rows[choose.below(count), 0] ^= 1
            spoiled = True
        if decoder.add(ids, rows):
            assert decoder.symbols_used >= decoder.symbols_needed
            assert len(decoder.result()) == len(content)
            assert spoiled or decoder.result() == content


def codec_seeds():
    return [random.Random(seed).randbytes(120) for seed in range(40)]


def _array(choose, likely_shape):
    shape = [choose.one_of((size, size, 0, 1, size + 1)) for size in likely_shape]
    shape = choose.one_of((shape, shape, shape[1:], [*shape, 1]))
    numbers = np.arange(np.prod(shape, dtype=int)) * choose.one_of((1, 0, -1, 1 << 31))
    array = numbers.astype(choose.one_of(_DTYPES)).reshape(shape)
    form = choose.below(8)
    if form == 1 and array.ndim:
        return array[::-1]
    if form == 2 and array.ndim:
        return np.repeat(array, 2, -1)[..., ::2]
    if form == 3 and array.dtype != object:  # unaligned and read-only
        return np.frombuffer(b"\0" + array.tobytes(), array.dtype, array.size, 1).reshape(shape)
    return {4: array.tolist, 5: array.tobytes, 6: lambda: np.asfortranarray(array)}.get(form, array.view)()


def misuse(data):
    """A wrong type, dtype, shape or length raises TypeError or ValueError, and leaves the decoder usable."""
    choose = _Choices(data)
    profile = choose.one_of((*PROFILES, "", None))
    with suppress(TypeError, ValueError):
        Decoder(choose.one_of(_NUMBERS[:7] + _NUMBERS[-6:]), choose.one_of(_NUMBERS), profile)
    with suppress(TypeError, ValueError):
        Encoder(_array(choose, (5, 8)), choose.one_of(_NUMBERS), profile).symbols(_array(choose, (3,)))
    encoder, decoder = Encoder(bytes(range(50)), 8), Decoder(50, 8)
    for _ in range(4):
        count = choose.below(12)
        with suppress(TypeError, ValueError):
            assert encoder.symbols(_array(choose, (count,))).shape[1:] == (8,)
        with suppress(TypeError, ValueError):
            decoder.add(_array(choose, (count,)), _array(choose, (count, 8)))
            decoder.result()
    assert decoder.add(range(1000, 1100), encoder.symbols(range(1000, 1100)))
    assert len(decoder.result()) == 50


def misuse_seeds():
    return [bytes(120), *codec_seeds()]
