"""The public encoder and decoder of one block."""

import operator
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ripplecast.protocol.codec._native import Code, Fountain, Graph, IdSet, precode, solve
from ripplecast.protocol.codec.buffers import recycled_rows
from ripplecast.protocol.codec.profiles import code_for, find_profile

MAX_SYMBOL_SIZE = 65535

Ids = Sequence[int] | NDArray[np.integer]


class Ripples(NamedTuple):
    """How many variables of each kind have passed through their ripple, and how many there are."""

    intermediate: int
    intermediate_total: int
    a_variables: int
    a_variables_total: int


def ripples_of(graph: Graph) -> Ripples:
    shape = graph.code.shape
    return Ripples(graph.intermediate_recovered, shape.n, graph.a_variables_recovered, shape.n_a)


def symbols_in(size: int, symbol_size: int) -> int:
    """K for a block of `size` bytes. An empty block is one symbol of padding."""
    return max(1, -(-size // symbol_size))


def _code(size: int, symbol_size: int, profile: str) -> Code:
    if not 1 <= symbol_size <= MAX_SYMBOL_SIZE:
        raise ValueError(f"symbol_size must be 1 to {MAX_SYMBOL_SIZE:,} bytes, not {symbol_size}")
    if size < 0:
        raise ValueError(f"a block cannot have {size} bytes")
    return code_for(find_profile(profile), symbols_in(size, symbol_size))


def _checked_ids(ids: Ids) -> NDArray[np.uint32]:
    array = np.asarray(ids)
    if array.ndim != 1:
        raise ValueError(f"ids must have one dimension, not {array.ndim}")
    if array.size and array.dtype != np.uint32:
        if array.dtype.kind not in "iu":
            raise TypeError(f"ids must be integers below 2**32, not {array.dtype}")
        if array.min() < 0 or array.max() >= 1 << 32:
            raise ValueError("ids must be from 0 to 2**32 - 1")
    return np.array(array, np.uint32, order="C")


class Encoder:
    """Makes any number of symbols from one block of data. Threads may share it."""

    def __init__(
        self,
        data: bytes | bytearray | memoryview | NDArray[np.uint8],
        symbol_size: int = 1280,
        profile: str = "default",
    ) -> None:
        if isinstance(data, np.ndarray) and data.dtype != np.uint8:
            raise TypeError(f"data must be bytes or a uint8 array, not {data.dtype}")
        view = memoryview(data)  # type: ignore[arg-type]
        self._symbol_size = operator.index(symbol_size)
        code = _code(view.nbytes, self._symbol_size, profile)
        # Anything but bytes could change under the parity, so it is copied.
        data = data if isinstance(data, bytes) else view.tobytes()
        self._fountain = Fountain([(code.sampler, data, precode(code, data, symbol_size))], symbol_size)
        self._symbols_needed = code.size

    @property
    def symbols_needed(self) -> int:
        """K: the fewest symbols that can decode this block."""
        return self._symbols_needed

    def symbols(self, ids: Ids) -> NDArray[np.uint8]:
        """One row for each id below 2**32."""
        checked = _checked_ids(ids)
        out = np.empty((len(checked), self._symbol_size), np.uint8)
        self._fountain.encode(np.zeros(len(checked), np.uint32), checked, out)
        return out


class Decoder:
    """Recovers one block from any symbols of it. It trusts them: check the result against a hash."""

    def __init__(
        self, size: int, symbol_size: int = 1280, profile: str = "default", inactivation: bool | None = None
    ) -> None:
        self._size = operator.index(size)
        code = _code(self._size, operator.index(symbol_size), profile)
        if inactivation is None:
            inactivation = find_profile(profile).inactivation
        self._graph = Graph(code, inactivation)
        self._seen = IdSet()
        spare = 32 if inactivation else 32 + code.size // 16
        self._symbols = recycled_rows(code.size + spare, symbol_size)
        self._result: memoryview | None = None
        self._lock = threading.Lock()  # the native calls release the GIL

    @property
    def done(self) -> bool:
        return self._graph.complete

    @property
    def symbols_needed(self) -> int:
        """K: the fewest symbols that can decode this block."""
        return self._graph.code.size

    @property
    def symbols_used(self) -> int:
        """How many different symbols it took in before it was done."""
        return self._graph.symbols_used

    @property
    def ripples(self) -> Ripples:
        return ripples_of(self._graph)

    def add(self, ids: Ids, symbols: NDArray[np.uint8]) -> bool:
        """Takes one row of `symbols` for each id, skips repeats, and says whether the block is done."""
        checked = _checked_ids(ids)
        if not isinstance(symbols, np.ndarray) or symbols.dtype != np.uint8:
            raise TypeError(f"symbols must be a uint8 array, not {getattr(symbols, 'dtype', type(symbols))}")
        expected = (len(checked), self._symbols.shape[1])
        if symbols.shape != expected:
            raise ValueError(f"symbols must have shape {expected}, one row for each id, not {symbols.shape}")
        with self._lock:
            if not self._graph.complete:
                fresh = self._seen.admit(checked)
                if len(fresh) < len(checked):
                    checked, symbols = checked[fresh], symbols[fresh]
                start = self._graph.symbols_used
                self._keep(start, symbols[: self._graph.add(checked)])
            return self._graph.complete

    def _keep(self, start: int, symbols: NDArray[np.uint8]) -> None:
        end = start + len(symbols)
        if end > len(self._symbols):
            grown = recycled_rows(end + end // 4, symbols.shape[1])
            grown[:start] = self._symbols[:start]
            self._symbols = grown
        self._symbols[start:end] = symbols

    def result(self) -> memoryview:
        """The block's bytes, read-only. Raises ValueError until `add` has returned True."""
        with self._lock:
            if self._result is None:
                if not self.done:
                    raise ValueError(f"the block is not decoded after {self.symbols_used} symbols; add more")
                values = recycled_rows(self._graph.code.variables, self._symbols.shape[1])
                solve(self._graph, self._symbols, values)
                self._symbols = np.empty((0, values.shape[1]), np.uint8)
                self._result = values.reshape(-1).data.toreadonly()
            return self._result[: self._size]
