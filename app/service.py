"""What senders and receivers have in common: start, events, metrics, waiting and cancellation."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from ripplecast.options import public_errors
from ripplecast.protocol.errors import UsageError
from ripplecast.protocol.events import Event, ReceiveDone, SendDone
from ripplecast.settings import Settings

if TYPE_CHECKING:
    from ripplecast.metrics import MetricsServer

Done = TypeVar("Done", SendDone, ReceiveDone)
_PROGRESS_SECONDS = 0.25


async def _outlast_cancellation(*futures: asyncio.Future[None]) -> None:
    """Threads cannot be abandoned: they hold the socket and the files."""
    while not all(future.done() for future in futures):
        with suppress(asyncio.CancelledError):
            await asyncio.wait(futures)


async def run_threads(stop: Callable[[], None], *jobs: Callable[[], None]) -> None:
    """Runs each job in a thread. If one fails or this is cancelled, stops them all and waits for them."""
    threads = ThreadPoolExecutor(len(jobs), "ripplecast")
    running = [asyncio.get_running_loop().run_in_executor(threads, job) for job in jobs]
    try:
        await asyncio.wait(running, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        stop()
        await _outlast_cancellation(*running)
        threads.shutdown(wait=False)
        errors = [future.exception() for future in running if not future.cancelled()]
    for error in errors:
        if error and not isinstance(error, CancelledError | asyncio.CancelledError):
            raise error


class Service(ABC, Generic[Done]):
    """Starts on entry and stops on exit. `on_event` is called on the event loop, in order."""

    _done_type: type[Done]

    def __init__(
        self, settings: Settings | None = None, *, on_event: Callable[[Event], None] | None = None
    ) -> None:
        self._settings = settings or Settings()
        self._on_event = on_event
        self._task: asyncio.Task[Done] | None = None
        self._metrics: MetricsServer | None = None
        self._error_seen = False

    @abstractmethod
    def _open(self) -> None:
        """Checks the settings and opens the socket. `_run` closes it."""

    @abstractmethod
    async def _run(self) -> None: ...

    @abstractmethod
    def _progress(self) -> Event: ...

    def _stopped_early(self) -> str | None:
        """The last event's `error` when the work is cancelled."""
        return None

    def _emit(self, event: Event) -> None:
        if self._on_event:
            self._loop.call_soon_threadsafe(self._on_event, event)

    async def __aenter__(self) -> Self:
        if self._task:
            raise UsageError(f"a {type(self).__name__} runs once; make another")
        self._loop = asyncio.get_running_loop()
        if self._settings.metrics:
            from ripplecast.metrics import MetricsServer

            self._metrics = MetricsServer(self._settings.metrics)
        try:
            with public_errors():
                self._open()
        except BaseException:
            if self._metrics:
                self._metrics.close()
            raise
        self._task = asyncio.create_task(self._supervise())
        try:
            await asyncio.sleep(0)  # a task that is cancelled before it starts would not clean up
        except asyncio.CancelledError:
            await self._shut_down()
            raise
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        failure = await self._shut_down()
        if failure and not error and not self._error_seen:
            raise failure

    async def _shut_down(self) -> BaseException | None:
        task = self._started()
        task.cancel()
        await asyncio.wait([task])
        return None if task.cancelled() else task.exception()

    def _started(self) -> asyncio.Task[Done]:
        if self._task is None:
            raise UsageError(f"start the {type(self).__name__} with 'async with'")
        return self._task

    async def wait(self) -> Done:
        """Waits for the end and returns the last event, or raises. Cancelling it leaves the work running."""
        task = self._started()
        await asyncio.wait([task])
        self._error_seen = True
        return task.result()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_PROGRESS_SECONDS)
            self._emit(self._progress())

    async def _supervise(self) -> Done:
        ticking = asyncio.create_task(self._tick())
        message = None
        try:
            if self._metrics:
                self._metrics.serve(self._progress)
            with public_errors():
                await self._run()
        except asyncio.CancelledError:
            message = self._stopped_early()
            raise
        except Exception as error:
            message = str(error) or type(error).__name__
            raise
        finally:
            ticking.cancel()
            done = self._done_type(**vars(self._progress()), error=message)
            self._emit(done)
            if self._metrics:
                await _outlast_cancellation(self._loop.run_in_executor(None, self._metrics.close))
        return done
