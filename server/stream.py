"""The stream sender. One thread closes and encodes blocks; another spreads them over the wire."""

import math
import secrets
import threading
import time
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ripplecast.protocol.codec._native import Fountain, precode
from ripplecast.protocol.codec.block import symbols_in
from ripplecast.protocol.codec.profiles import DEFAULT, code_for
from ripplecast.protocol.events import Emit, SendProgress
from ripplecast.protocol.limits import MAX_STREAM_SYMBOLS
from ripplecast.protocol.messages import wrap
from ripplecast.protocol.packets import HEADER, Framer, Kind, blank_packets
from ripplecast.protocol.repair import symbols_to_send
from ripplecast.protocol.stream import MOST_HEAD_BYTES, Position, Status, pack_block
from ripplecast.server.options import SendOptions
from ripplecast.server.pacer import Pacer, choose_symbol_size
from ripplecast.transport.outlet import Outlet

SPREAD_SECONDS = 0.03
_SLICES = 30
_LEAST_COPIES = 4  # of the smallest block, so that there is something to spread
_END_SECONDS = 0.2


class _Encoded(NamedTuple):
    rows: NDArray[np.uint8]
    end: Position


class StreamSource:
    """Holds at most four blocks: two in the buffer, one encoded, and one on the wire."""

    def __init__(self, options: SendOptions, emit: Emit) -> None:
        self._options = options
        self._symbol_size = choose_symbol_size(options.link, options.mtu)
        self._outlet = Outlet(options.link, options.ttl)
        self._halt = threading.Event()
        self._pacer = Pacer(self._outlet, options.rate, self._halt, emit)
        self._framer = Framer(options.key)
        # A full block takes about the allowed delay to send, but is not so small that repair swamps it.
        in_time = self._pacer.packets_in(options.max_delay, self._symbol_size) * (1 - options.max_loss)
        self._block_size = (
            int(min(max(in_time, 64), MAX_STREAM_SYMBOLS)) * self._symbol_size - MOST_HEAD_BYTES
        )
        self._copies = max(symbols_to_send(1, options.max_loss), 8)  # of a status that must arrive
        self._change = threading.Condition()
        self._buffer = bytearray()
        self._deadline = 0.0
        self._next: _Encoded | None = None
        self._finishing = self._encoded_all = self._stopped = False
        self._sent = Position(stream=secrets.randbits(64), block=0, offset=0, symbols=0)
        self._serial = 0

    def progress(self) -> SendProgress:
        return self._pacer.progress()

    def await_room(self) -> None:
        with self._change:
            self._change.wait_for(lambda: len(self._buffer) <= self._block_size or self._stopped)

    def feed(self, data: memoryview) -> int:
        """Takes as much as fits and returns how much. Raises BrokenPipeError once the stream is over."""
        with self._change:
            if self._stopped or self._finishing:
                raise BrokenPipeError
            before = len(self._buffer)
            self._buffer += data[: 2 * self._block_size - before]
            if not before:
                self._deadline = time.monotonic() + self._options.max_delay
            if not before or len(self._buffer) >= self._block_size:
                self._change.notify_all()
            return len(self._buffer) - before

    def finish(self) -> None:
        """No more data comes: `send` sends the rest and the end, and returns."""
        with self._change:
            self._finishing = True
            self._change.notify_all()

    def stop(self) -> None:
        """`send` tells receivers that the stream is cut short, and returns."""
        self._halt.set()
        with self._change:
            self._stopped = True
            self._change.notify_all()

    def close(self) -> None:
        self._outlet.close()

    def _close_block(self) -> bytes:
        """Waits until a block is full or due, and there is room for it. Empty when nothing more comes."""
        with self._change:
            self._change.wait_for(
                lambda: self._stopped or (not self._next and (self._buffer or self._finishing))
            )
            self._change.wait_for(
                lambda: self._stopped or self._finishing or len(self._buffer) >= self._block_size,
                self._deadline - time.monotonic(),
            )
            data = bytes(memoryview(self._buffer)[: self._block_size])
            del self._buffer[: self._block_size]
            self._deadline = time.monotonic() + self._options.max_delay / 2  # the rest has waited already
            self._change.notify_all()
            return b"" if self._stopped else data

    def encode(self) -> None:
        start = self._sent
        while data := self._close_block():
            encoded = self._encode(start, data)
            start = encoded.end
            with self._change:
                self._next = encoded
                self._change.notify_all()
        with self._change:
            self._encoded_all = True
            self._change.notify_all()

    def _encode(self, start: Position, data: bytes) -> _Encoded:
        block = pack_block(start, data, self._options.signer)
        symbols = symbols_in(len(block), self._symbol_size)
        symbol_size = -(-len(block) // symbols)
        block = block.ljust(symbols * symbol_size, b"\0")
        code = code_for(DEFAULT, symbols)
        count = max(symbols_to_send(symbols, self._options.max_loss), _LEAST_COPIES)
        # Fresh ids for each block: the failure rate is an average over sets of ids.
        ids = np.arange(count, dtype=np.uint32) + np.uint32(secrets.randbits(32))
        packets, payloads = blank_packets(count, symbol_size)
        fountain = Fountain([(code.sampler, block, precode(code, block, symbol_size))], symbol_size)
        fountain.encode(np.zeros(count, np.uint32), ids, payloads)
        headers = np.zeros(count, HEADER)
        headers["kind"], headers["object_id"] = Kind.STREAM_SYMBOL, start.stream
        headers["block"], headers["symbols"], headers["symbol_id"] = start.block % (1 << 32), symbols, ids
        end = Position(
            stream=start.stream,
            block=start.block + 1,
            offset=start.offset + len(data),
            symbols=start.symbols + count,
        )
        return _Encoded(self._framer.frame(headers, packets), end)

    def _await_block(self, seconds: float) -> bool:
        """Whether there is something to do other than wait. Time spent idle is not made good later."""
        with self._change:
            if self._next or self._stopped:
                return True
            ready = self._change.wait_for(lambda: self._next is not None or self._stopped, seconds)
        self._pacer.rest()
        return ready

    def send(self) -> None:
        interval, status_due = min(0.1, 1 / self._copies), 0.0
        while not self._stopped and (self._next or not self._encoded_all):
            if time.monotonic() >= status_due:
                self._send_status("live")
                status_due = time.monotonic() + interval
            if self._await_block(min(status_due - time.monotonic(), 0.02)):
                with self._change:
                    encoded, self._next = self._next, None
                    self._change.notify_all()
                if encoded:
                    self._spread(encoded.rows)
                    self._sent = encoded.end
        self._send_end()

    def _spread(self, rows: NDArray[np.uint8]) -> None:
        """Evenly over SPREAD_SECONDS, against bursts of loss; at the full rate once another block waits."""
        started, step = time.monotonic(), math.ceil(len(rows) / _SLICES)
        for first in range(0, len(rows), step):
            delay = started + SPREAD_SECONDS * first / len(rows) - time.monotonic()
            if delay > 0 and self._await_block(delay):
                self._pacer.send(rows[first:])
                return
            self._pacer.send(rows[first : first + step])

    def _send_end(self) -> None:
        if self._stopped:
            for _ in range(min(self._copies, 32)):
                self._outlet.send(self._status("aborted"))
            return
        for _ in range(self._copies):
            self._send_status("ended")
            self._halt.wait(_END_SECONDS / self._copies)

    def _status(self, state: Literal["live", "ended", "aborted"]) -> NDArray[np.uint8]:
        self._serial += 1
        status = Status(**self._sent.model_dump(), serial=self._serial, state=state)
        return self._framer.message(
            Kind.STREAM_STATUS, status.stream, wrap(status, "status", self._options.signer)
        )

    def _send_status(self, state: Literal["live", "ended"]) -> None:
        self._pacer.send(self._status(state))
