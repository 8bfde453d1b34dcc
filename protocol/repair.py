"""How many symbols a stream's block needs on the wire to survive independent loss."""

import math
from functools import lru_cache

import numpy as np

FAILURE_RATE = 1e-6
# The default code fails with K + e symbols at most this many times 2**-e (docs/streaming.md).
_RANK_FACTOR = 8
_TARGET = FAILURE_RATE / 2  # the other half is left for what the bound misses


def symbols_to_cut(size: int, most_symbol_size: int) -> int:
    """K for a block of `size` bytes.

    Any K above 1 costs some 25 symbols of repair on top of the loss, so a small block gets short symbols.
    """
    return 1 if size <= most_symbol_size else max(-(-size // most_symbol_size), math.isqrt(size) // 3)


def failure_bound(symbols: int, sent: int, loss: float) -> float:
    """The sum, over each number that may arrive, of its chance times the code's chance of failing with it."""
    arrived = np.arange(sent + 1)
    # Every symbol of a one-symbol block is the block.
    failing = (
        arrived == 0
        if symbols == 1
        else np.minimum(_RANK_FACTOR * np.exp2(np.minimum(symbols - arrived, 0)), 1)
    )
    if loss == 0:
        return float(failing[-1])
    ways = np.append(0, np.cumsum(np.log((sent - arrived[:-1]) / arrived[1:])))
    chances = np.exp(ways + arrived * math.log1p(-loss) + (sent - arrived) * math.log(loss))
    return float(np.sum(chances * failing))


@lru_cache(maxsize=2048)
def symbols_to_send(symbols: int, loss: float) -> int:
    """The fewest for which a block of `symbols` fails less than once in a million."""
    low, high = symbols, math.ceil((2 * symbols + 64) / (1 - loss))
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if failure_bound(symbols, middle, loss) < _TARGET else (middle + 1, high)
    return low
