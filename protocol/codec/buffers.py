"""Memory for a decoder's symbols."""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

_CACHE_LINE = 64
_MOST_KEPT_BYTES = 8 << 20
_spare: deque[NDArray[np.uint8]] = deque(maxlen=2)  # one block's symbols and its values


def aligned_rows(count: int, size: int) -> NDArray[np.uint8]:
    """Uninitialised, and starting on a cache line: a vector that straddles two costs two loads."""
    memory = np.empty(count * size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[start : start + count * size].reshape(count, size)


def recycled_rows(count: int, size: int) -> NDArray[np.uint8]:
    """The same, from memory that an earlier block has let go. Fresh pages cost as much as their XORs."""
    needed = count * size
    if needed > _MOST_KEPT_BYTES:
        return aligned_rows(count, size)
    memory = np.empty(0, np.uint8)
    with suppress(IndexError):
        memory = _spare.pop()
    if not needed <= len(memory) <= 2 * needed:
        memory = aligned_rows(1, needed + needed // 8)[0]
    # Through a memoryview, so that every view of the rows holds `lent`, and not the memory behind it.
    lent = np.frombuffer(memory.data, np.uint8, needed)
    weakref.finalize(lent, _spare.append, memory)
    return lent.reshape(count, size)
