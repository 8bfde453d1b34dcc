"""Puts a stream's verified blocks in order for its reader, and decides when one is lost."""

from collections import deque
from collections.abc import Callable

from ripplecast.protocol.events import Gap
from ripplecast.protocol.stream import Position

MAX_UNREAD_BYTES = 64 << 20
REORDER_SECONDS = 0.2  # how long a block may be missing after something later has come
_MOST_WAITING_BYTES = 32 << 20
_COST_OF_A_CHUNK = 100


class StreamOrder:
    """The receiving thread calls all but `read`. `on_gap` raises unless gaps are skipped."""

    def __init__(self, start: Position, on_gap: Callable[[Gap], None], skip_gaps: bool) -> None:
        self.block, self.offset = start.block, start.offset  # of the next byte for the reader
        self._on_gap, self._skip_gaps = on_gap, skip_gaps
        self.waiting: dict[int, bytes] = {}
        self._later: dict[int, tuple[int, float]] = {}  # a later block's offset, and when it became known
        self._unread: deque[bytes] = deque()
        self._queued = self._taken = 0  # each is written by one thread only
        self._dropping_from: int | None = None  # a slow reader's gap is told when it ends, in one piece

    def note(self, position: Position, now: float) -> None:
        """Everything before this position has been sent."""
        if position.block > self.block:
            self._later.setdefault(position.block, (position.offset, now))

    def add(self, position: Position, data: bytes, now: float) -> None:
        if position.block >= self.block:
            self.note(position, now)
            self.waiting.setdefault(position.block, data)

    def advance(self, now: float) -> None:
        while True:
            if (data := self.waiting.pop(self.block, None)) is not None:
                self._deliver(data)
                self._move(self.block + 1, self.offset + len(data))
            elif self._later and self._has_waited(now):
                self.end_dropping()
                block = min(self._later)
                self._on_gap(Gap(start=self.offset, end=self._later[block][0], reason="lost"))
                self._move(block, self._later[block][0])
            else:
                return

    def _has_waited(self, now: float) -> bool:
        oldest = next(iter(self._later.values()))[1]
        return now - oldest >= REORDER_SECONDS or sum(map(len, self.waiting.values())) > _MOST_WAITING_BYTES

    def _move(self, block: int, offset: int) -> None:
        self.block, self.offset = block, offset
        self._later.pop(block, None)

    def _deliver(self, data: bytes) -> None:
        # Once full, the queue must half empty, or a slow reader would get a gap after every block.
        room = MAX_UNREAD_BYTES if self._dropping_from is None else MAX_UNREAD_BYTES // 2
        if self._queued - self._taken + len(data) <= room:
            self.end_dropping()
            self._queued += len(data) + _COST_OF_A_CHUNK
            self._unread.append(data)
        elif not self._skip_gaps:
            self._on_gap(Gap(start=self.offset, end=self.offset + len(data), reason="slow_reader"))
        elif self._dropping_from is None:
            self._dropping_from = self.offset

    def end_dropping(self) -> None:
        if self._dropping_from is not None:
            start, self._dropping_from = self._dropping_from, None
            self._on_gap(Gap(start=start, end=self.offset, reason="slow_reader"))

    @property
    def has_unread(self) -> bool:
        return bool(self._unread)

    def read(self) -> bytes:
        data = self._unread.popleft()
        self._taken += len(data) + _COST_OF_A_CHUNK
        return data
