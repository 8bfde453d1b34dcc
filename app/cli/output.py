"""Shows events: as JSON, as plain lines for a pipe, or with live bars on a terminal."""

import json
import os
import sys
from typing import TextIO

from ripplecast.cli.wording import describe
from ripplecast.protocol.events import Event, Gap, Notice, ReceiveProgress, SendProgress

_JSON_PROGRESS_SECONDS = 0.5
_PLAIN_PROGRESS_SECONDS = 5.0


def write_line(stream: TextIO, line: str) -> None:
    """A reader that has gone away must not end a transfer."""
    try:
        stream.write(line.encode(stream.encoding, "backslashreplace").decode(stream.encoding) + "\n")
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Output:
    """Plain lines. Progress is shown now and then, and only while something moves."""

    def __init__(self, stream: TextIO, is_stream: bool = False) -> None:
        self._stream, self._is_stream = stream, is_stream
        self._shown_at = 0.0
        self._shown_state: object = (0, 0, 0)

    def show(self, event: Event) -> None:
        if isinstance(event, SendProgress | ReceiveProgress) and event.event == "progress":
            self._show_progress(event)
        else:
            self._print(event)

    def _show_progress(self, progress: SendProgress | ReceiveProgress) -> None:
        state = self._state_of(progress)
        # A daemon's lines thin out, to one every ten minutes.
        wait = _PLAIN_PROGRESS_SECONDS * min(max(self._shown_at / 60, 1), 120)
        if progress.seconds - self._shown_at >= wait and state != self._shown_state:
            self._shown_at, self._shown_state = progress.seconds, state
            self._print(progress)

    def _state_of(self, progress: SendProgress | ReceiveProgress) -> object:
        if isinstance(progress, SendProgress):
            return progress.packets_sent
        return progress.symbols_collected, progress.symbols_used, progress.bytes

    def _print(self, event: Event) -> None:
        if line := describe(event, self._is_stream):
            write_line(sys.stderr if isinstance(event, Notice | Gap) else self._stream, line)

    def close(self) -> None:
        """Gives the terminal back."""


class JsonOutput(Output):
    def _show_progress(self, progress: SendProgress | ReceiveProgress) -> None:
        if progress.seconds - self._shown_at >= _JSON_PROGRESS_SECONDS:
            self._shown_at = progress.seconds
            self._print(progress)

    def _print(self, event: Event) -> None:
        fields = {
            name: round(value, 6) if isinstance(value, float) else value
            for name, value in vars(event).items()
        }
        write_line(self._stream, json.dumps({"event": event.event, **fields}))


def choose_output(as_json: bool, stream: TextIO, live: bool, is_stream: bool = False) -> Output:
    if as_json:
        return JsonOutput(stream)
    if live and stream.isatty() and os.environ.get("TERM") != "dumb":
        from ripplecast.cli.terminal import TerminalOutput

        return TerminalOutput(stream, is_stream)
    return Output(stream, is_stream)
