"""Standard input and output for streams.

Their descriptors are shared with other programs, so they stay blocking, and a thread waits on each.
"""

import asyncio
import fcntl
import os
import queue
import select
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from ripplecast.protocol.errors import LocalError

_PIPE_BYTES = 1 << 20


class Pipe:
    """The thread is a daemon: a call that never returns must not keep the process from ending."""

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._calls: queue.SimpleQueue[tuple[Callable[[], bytes], Future[bytes]]] = queue.SimpleQueue()
        with suppress(OSError, AttributeError):  # not a pipe, or not Linux
            fcntl.fcntl(fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        threading.Thread(target=self._serve, name="ripplecast-pipe", daemon=True).start()

    def _serve(self) -> None:
        while True:
            call, future = self._calls.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except Exception as error:
                    future.set_exception(error)

    async def _call(self, call: Callable[[], bytes], what: str) -> bytes:
        future: Future[bytes] = Future()
        self._calls.put((call, future))
        try:
            return await asyncio.wrap_future(future)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise LocalError(f"cannot {what}: {error.strerror}") from None

    def _read(self) -> bytes:
        while True:
            try:
                return os.read(self._fd, _PIPE_BYTES)
            except BlockingIOError:  # the other program made it non-blocking
                select.select([self._fd], [], [])

    def _write(self, data: bytes) -> bytes:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self._fd, rest) :]
            except BlockingIOError:
                select.select([], [self._fd], [])
        return data

    async def read(self) -> bytes:
        return await self._call(self._read, "read standard input")

    async def write(self, data: bytes) -> None:
        await self._call(partial(self._write, data), "write standard output")
