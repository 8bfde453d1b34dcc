"""The stream receiver: follows the first stream that it can verify, and no other."""

import threading
import time
from collections.abc import Callable

import numpy as np

from ripplecast.client.intake import Cause, Intake
from ripplecast.client.options import ReceiveOptions
from ripplecast.client.stream_blocks import StreamBlocks
from ripplecast.client.stream_order import StreamOrder
from ripplecast.protocol.errors import IncompleteError, PeerError
from ripplecast.protocol.events import Emit, Gap, ReceiveProgress
from ripplecast.protocol.messages import UntrustedError, unwrap
from ripplecast.protocol.packets import Kind, Packets
from ripplecast.protocol.stream import Position, Status, unpack_block

SILENCE_SECONDS = 10.0  # with no time-out given, after which the sender counts as dead
_TICK_SECONDS = 0.05
_STATUSES_IN_A_BATCH = 32


class StreamSink:
    """`run` is a thread's. `readable` is called from it when `read` has something new."""

    def __init__(self, options: ReceiveOptions, emit: Emit, readable: Callable[[], None]) -> None:
        self._options, self._emit, self._readable = options, emit, readable
        self._intake = Intake(options, emit)
        self._blocks = StreamBlocks(self._intake)
        self._stop = threading.Event()
        self._stream = self._serial = 0
        self._order: StreamOrder | None = None
        self._end: Status | None = None
        self._late: Gap | None = None
        self._refusal: Cause | None = None
        self._files_heard = False
        self._read = self._failed = self._symbols = self._first_symbol = 0
        self._loss = 0.0

    def stop(self) -> None:
        self._stop.set()
        self._intake.wake()

    @property
    def has_unread(self) -> bool:
        return self._order is not None and self._order.has_unread

    def read(self) -> bytes:
        assert self._order is not None
        data = self._order.read()
        self._read += len(data)
        return data

    def progress(self) -> ReceiveProgress:
        intake, ripples = self._intake, self._blocks.ripples
        intermediate = ripples.intermediate / ripples.intermediate_total
        return ReceiveProgress(
            seconds=time.monotonic() - intake.started,
            bytes=self._read,
            files=0,
            files_unchanged=0,
            packets_received=intake.packets,
            wire_bytes=intake.wire_bytes,
            symbols_needed=self._blocks.needed,
            symbols_collected=self._blocks.needed,
            symbols_used=self._blocks.used,
            symbols_resumed=0,
            intermediate_ripple=intermediate,
            a_variable_ripple=ripples.a_variables / total
            if (total := ripples.a_variables_total)
            else intermediate,
            loss=self._loss,
            blocks_failed=self._failed,
            overruns=intake.overruns,
            dropped=dict(intake.dropped),
        )

    def run(self) -> None:
        try:
            while not self._stop.is_set() and not self._is_over():
                if packets := self._intake.take(_TICK_SECONDS):
                    self._hear(packets)
                if self._order:
                    self._advance(self._order)
                self._check_for_stall()
        finally:
            self._intake.leave()

    def _advance(self, order: StreamOrder) -> None:
        before = order.block
        order.advance(time.monotonic())
        if order.block != before:
            self._blocks.discard(self._stream, order.block)
            self._readable()

    def _is_over(self) -> bool:
        if not (self._order and self._end and self._order.block >= self._end.block):
            return False
        self._order.end_dropping()
        if self._end.state == "aborted":
            raise IncompleteError(
                f"the sender was stopped at byte {self._end.offset}, before the stream's end"
            )
        if self._late and not self._options.skip_gaps:
            raise IncompleteError(str(self._late))
        return True

    def _hear(self, packets: Packets) -> None:
        self._files_heard |= bool(packets.of_kind(Kind.ANNOUNCEMENT))
        ours = np.isin(packets.headers["kind"], (Kind.STREAM_SYMBOL, Kind.STREAM_STATUS))
        self._intake.drop("other_kind", len(packets) - int(np.count_nonzero(ours)))
        packets = packets.where(ours)
        if self._order:
            heard, packets = len(packets), packets.where(packets.headers["object_id"] == self._stream)
            self._intake.drop("other_stream", heard - len(packets))
        # In the order of arrival, since the earliest point decides where the stream is joined.
        is_status = packets.headers["kind"] == int(Kind.STREAM_STATUS)
        start = 0
        for index in np.flatnonzero(is_status)[:_STATUSES_IN_A_BATCH].tolist():
            self._hear_symbols(Packets(packets.headers[start:index], packets.data))
            self._hear_status(packets.payload(index))
            start = index + 1
        self._hear_symbols(Packets(packets.headers[start:], packets.data).of_kind(Kind.STREAM_SYMBOL))

    def _hear_symbols(self, packets: Packets) -> None:
        self._symbols += len(packets)
        if self._order and packets:
            ahead = packets.headers["block"] - np.uint32(self._order.block % (1 << 32))
            wanted = (ahead < 1 << 31) & ~np.isin(
                ahead, [key - self._order.block for key in self._order.waiting]
            )
            self._intake.drop("not_needed", len(packets) - int(np.count_nonzero(wanted)))
            packets = packets.where(wanted)
        if not packets:
            return
        if self._order and not self._refusal:
            self._intake.note_progress()  # at a low rate, one block can take longer than the time-out
        for stream, number, block in self._blocks.add(packets):
            try:
                head, data = unpack_block(block, self._options.trusted)
                if (head.stream, head.block % (1 << 32)) != (stream, number):
                    raise PeerError("a block is not the one that its packets name")
            except PeerError as error:
                self._failed += 1
                self._refuse(error)
                continue
            if order := self._follow(head):
                self._refusal = None
                order.add(head, data, time.monotonic())

    def _hear_status(self, raw: bytes) -> None:
        try:
            status = unwrap(Status, "status", raw, self._options.trusted)
        except PeerError as error:
            self._intake.drop("untrusted" if isinstance(error, UntrustedError) else "malformed")
            self._refuse(error)
            return
        if self._order is None and status.state != "live" and (status.offset or status.state == "aborted"):
            return  # the last words of a stream that was over before this receiver came
        if (order := self._follow(status)) and status.serial > self._serial:
            self._serial = status.serial
            self._intake.note_progress()
            order.note(status, time.monotonic())
            if status.symbols > self._first_symbol:
                self._loss = max(0.0, 1 - self._symbols / (status.symbols - self._first_symbol))
            if status.state != "live":
                self._end = status

    def _refuse(self, error: PeerError) -> None:
        code = "untrusted" if isinstance(error, UntrustedError) else "block_failed"
        self._refusal = Cause(code, f"refused part of a stream: {error}", refusal=True)
        self._intake.notices.say(code, self._refusal.message)

    def _follow(self, position: Position) -> StreamOrder | None:
        """The order of the stream that this position belongs to, if that is the one followed."""
        if self._order is None:
            self._stream, self._first_symbol = position.stream, position.symbols
            self._order = StreamOrder(position, self._on_gap, self._options.skip_gaps)
            self._intake.note_progress()
            if position.offset:
                self._late = Gap(start=0, end=position.offset, reason="late_join")
                self._emit(self._late)
        return self._order if position.stream == self._stream else None

    def _on_gap(self, gap: Gap) -> None:
        self._emit(gap)
        if not self._options.skip_gaps:
            raise IncompleteError(str(gap))

    def _cause(self) -> Cause:
        if self._order:
            return Cause("silent", f"the stream's sender has been silent since byte {self._order.offset}")
        if self._files_heard:
            other = Cause("files", "files are on air, but no stream; receive them with --out")
        else:
            other = Cause("no_stream", "packets arrive, but no block of a stream yet")
        return self._refusal or self._intake.cause() or other

    def _check_for_stall(self) -> None:
        self._intake.check_for_stall(
            self._cause, self._options.timeout or (SILENCE_SECONDS if self._order else None)
        )
