"""Notices with a bound on their rate, so that no peer and no fault can fill a log."""

from collections import Counter
from collections.abc import Callable

from ripplecast.protocol.events import Emit, Notice

_PERIOD_SECONDS = 60


class Notices:
    """Passes on the first few of each code in each minute, and then says how many it held back."""

    def __init__(self, emit: Emit, clock: Callable[[], float]) -> None:
        self._emit, self._clock = emit, clock
        self._period_start: dict[str, float] = {}
        self._said: Counter[str] = Counter()
        self._held: Counter[str] = Counter()

    def say(self, code: str, message: str, most: int = 1) -> None:
        now = self._clock()
        if code not in self._period_start or now - self._period_start[code] >= _PERIOD_SECONDS:
            self._period_start[code], self._said[code] = now, 0
        if self._said[code] >= most:
            self._held[code] += most > 1  # a lone notice is about a state; several are about different things
            return
        self._said[code] += 1
        held = self._held.pop(code, 0)
        self._emit(Notice(code=code, message=f"{message} (and {held:,} more like it)" if held else message))
