"""Runs the network commands on an event loop, until they end or a signal stops them."""

import asyncio
import gc
import signal
import sys
from collections.abc import Callable, Coroutine
from contextlib import closing
from pathlib import Path
from typing import Any

from ripplecast.cli.output import choose_output
from ripplecast.files import Lister, Receiver, Sender
from ripplecast.protocol.errors import IncompleteError, UsageError
from ripplecast.protocol.events import Emit, Event, Listed, Notice
from ripplecast.service import Service
from ripplecast.settings import Settings
from ripplecast.transport.link import LINUX

_LIST_TIMEOUT = 10.0


def _run(work: Coroutine[Any, Any, None], settings: Settings) -> bool:
    """Returns whether the work ended by itself. A second signal ends the process at once."""

    async def until_signal() -> bool:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop() -> None:
            task.cancel()
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_DFL)

        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()
        return not task.cancelled()

    factory: Callable[[], asyncio.AbstractEventLoop] | None = None
    if LINUX and settings.io != "plain":
        from uvloop import new_event_loop as factory
    sys.setswitchinterval(0.001)  # the pacer needs the GIL for a moment every millisecond
    gc.freeze()  # a full collection of all that was imported would pause every thread
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(until_signal())


async def _to_the_end(service: Service[Any]) -> None:
    async with service:
        await service.wait()


def _refuse(arguments: dict[str, Any], names: tuple[str, ...], why: str) -> None:
    for name in names:
        if name in arguments:
            raise UsageError(f"{'a pattern' if name == 'patterns' else '--' + name.replace('_', '-')} {why}")


async def _send_input(settings: Settings, emit: Emit) -> None:
    from ripplecast.cli.pipes import Pipe
    from ripplecast.streams import StreamSender

    async def copy() -> None:
        while data := await source.read():
            await sender.write(data)

    source = Pipe(0)
    async with StreamSender(settings, on_event=emit) as sender:
        # The sender may fail while its input is idle.
        tasks = [asyncio.create_task(copy()), asyncio.create_task(sender.wait())]
        try:
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            for task in tasks:
                task.cancel()


async def _receive_output(settings: Settings, emit: Emit) -> None:
    from ripplecast.cli.pipes import Pipe
    from ripplecast.streams import StreamReceiver

    sink = Pipe(1)
    async with StreamReceiver(settings, on_event=emit) as receiver:
        async for data in receiver:
            await sink.write(data)


def send(arguments: dict[str, Any]) -> None:
    settings = Settings(**arguments)
    is_stream = Path("-") in settings.paths
    if not is_stream:
        _refuse(
            arguments, ("max_loss", "max_delay"), "is for a live stream ('send -'); files need no such limit"
        )
    elif len(settings.paths) > 1:
        raise UsageError("a live stream (-) cannot be sent together with files")
    elif sys.stdin is None:
        raise UsageError("standard input is closed")
    else:
        _refuse(arguments, ("passes", "until_receivers", "watch"), "is for files, not for a live stream")
        if arguments.get("profile", "default") != "default":
            raise UsageError("a live stream always uses the default profile")
    # Someone who types the stream needs the terminal.
    live = not (is_stream and sys.stdin.isatty())
    with closing(choose_output(settings.json, sys.stdout, live)) as output:
        work = (
            _send_input(settings, output.show)
            if is_stream
            else _to_the_end(Sender(settings, on_event=output.show))
        )
        _run(work, settings)


def receive(arguments: dict[str, Any]) -> None:
    is_stream = arguments.pop("stdout", False)
    settings = Settings(**arguments)
    if is_stream:
        _refuse(
            arguments, ("out", "patterns", "follow", "overwrite", "report"), "is for files, not for --stdout"
        )
        with closing(
            choose_output(settings.json, sys.stderr, not sys.stdout.isatty(), is_stream=True)
        ) as output:
            if not _run(_receive_output(settings, output.show), settings):
                raise IncompleteError("stopped before the end of the stream")
        return
    _refuse(arguments, ("skip_gaps",), "is for a live stream (--stdout)")
    with closing(choose_output(settings.json, sys.stdout, live=True)) as output:
        if not _run(_to_the_end(Receiver(settings, on_event=output.show)), settings) and not settings.follow:
            raise IncompleteError("stopped before the end; run it again to resume")


def list_on_air(arguments: dict[str, Any]) -> None:
    settings = Settings(**arguments)
    settings = settings.model_copy(update={"timeout": settings.timeout or _LIST_TIMEOUT, "metrics": None})
    output = choose_output(settings.json, sys.stdout, live=False)

    def show(event: Event) -> None:
        if isinstance(event, Listed | Notice):
            output.show(event)

    if not _run(_to_the_end(Lister(settings, on_event=show)), settings):
        raise IncompleteError("stopped before a manifest came")


def doctor(arguments: dict[str, Any]) -> int:
    from ripplecast.doctor import examine

    settings = Settings(**arguments)
    output = choose_output(settings.json, sys.stdout, live=False)
    failed = set()
    for finding in examine(settings):
        output.show(finding)
        if finding.status == "fail":
            failed.add(finding.check)
    return 1 if failed - {"listen"} else 3 if failed else 0
