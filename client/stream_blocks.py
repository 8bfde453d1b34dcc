"""Collects and decodes the blocks of live streams, in bounded memory."""

from collections.abc import Iterator

import numpy as np

from ripplecast.client.intake import Intake
from ripplecast.protocol import limits
from ripplecast.protocol.codec.block import Decoder, Ripples
from ripplecast.protocol.codec.profiles import DEFAULT
from ripplecast.protocol.packets import Packets

MAX_OPEN_BLOCKS = 64
MAX_OPEN_BYTES = 64 << 20
_BLOCKS_IN_A_BATCH = 256
_SPARE_SYMBOLS = 64
_KEY = ["object_id", "block", "symbols", "length"]


class StreamBlocks:
    def __init__(self, intake: Intake) -> None:
        self._intake = intake
        self._open: dict[tuple[int, int, int, int], Decoder] = {}  # the longest silent first
        self.needed = self.used = 0
        self.ripples = Ripples(0, 1, 0, 1)  # of the latest block

    def add(self, packets: Packets) -> Iterator[tuple[int, int, memoryview]]:
        """Yields the stream, number and unverified bytes of each block that these symbols complete."""
        headers = packets.headers
        sound = (headers["profile"] == DEFAULT.number) & (headers["symbols"] > 0) & (headers["length"] > 0)
        sound &= (headers["symbols"] <= limits.MAX_STREAM_SYMBOLS) & (
            headers["length"] <= limits.MAX_SYMBOL_SIZE
        )
        self._intake.drop("mismatched", len(packets) - int(np.count_nonzero(sound)))
        headers = headers.compress(sound)
        headers = headers.take(np.lexsort([headers[name] for name in reversed(_KEY)]))
        differs = np.any([headers[name][1:] != headers[name][:-1] for name in _KEY], axis=0)
        groups = np.split(headers, np.flatnonzero(differs) + 1) if len(headers) else []
        if len(groups) > _BLOCKS_IN_A_BATCH:
            groups.sort(key=len, reverse=True)
            self._intake.drop("flood", sum(map(len, groups[_BLOCKS_IN_A_BATCH:])))
        for group in groups[:_BLOCKS_IN_A_BATCH]:
            key = group[0][_KEY].item()
            if (block := self._add_to(key, Packets(group, packets.data))) is not None:
                yield key[0], key[1], block

    def _add_to(self, key: tuple[int, int, int, int], packets: Packets) -> memoryview | None:
        _, _, symbols, length = key
        decoder = self._open.pop(key, None) or Decoder(symbols * length, length)
        decoder.add(packets.headers["symbol_id"], packets.payloads(length))
        self.ripples = decoder.ripples
        if decoder.done:
            self.needed += symbols
            self.used += decoder.symbols_used
            return decoder.result()
        if decoder.symbols_used < symbols + _SPARE_SYMBOLS:
            self._open[key] = decoder
        while len(self._open) > MAX_OPEN_BLOCKS or sum(k[2] * k[3] for k in self._open) > MAX_OPEN_BYTES:
            del self._open[min(self._open, key=lambda each: self._open[each].symbols_used > 1)]
        return None

    def discard(self, stream: int, wanted: int) -> None:
        """Forgets other streams, and the blocks before `wanted`."""
        for key in [
            key for key in self._open if key[0] != stream or (key[1] - wanted) % (1 << 32) >= 1 << 31
        ]:
            del self._open[key]
