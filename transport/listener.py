"""The receiving socket: group membership, and batches of datagrams from a thread of its own."""

import errno
import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ripplecast.transport import _batches
from ripplecast.transport.address import IPAddress
from ripplecast.transport.link import (
    LINUX,
    BadLinkError,
    Io,
    Link,
    SocketAddress,
    TransportError,
    grow_buffer,
)

WANTED_BUFFER = 8 << 20
_SO_RXQ_OVFL = 40
_UDP_GRO = 104
_MULTICAST_ALL = {socket.AF_INET: (socket.IPPROTO_IP, 49), socket.AF_INET6: (socket.IPPROTO_IPV6, 29)}


@dataclass(frozen=True)
class Datagrams:
    """Each row of `index` has a datagram's `offset` and `length` in `data`, and its source."""

    data: NDArray[np.uint8]
    index: NDArray[np.void]
    family: socket.AddressFamily

    def source(self, number: int) -> SocketAddress:
        _, _, zone, port, host = self.index[number].item()
        if self.family == socket.AF_INET:
            return socket.inet_ntop(self.family, host[:4]), port
        return socket.inet_ntop(self.family, host), port, 0, zone


class Listener:
    """A member of the group until it is closed. One thread takes; any may wake it."""

    def __init__(self, link: Link, source: IPAddress | None = None) -> None:
        if source and source.version != link.group.host.version:
            raise BadLinkError(f"the source {source} and the group {link.group} are of different IP versions")
        self.link = link
        self._source = source.packed if source else None
        self._socket = socket.socket(link.group.family, socket.SOCK_DGRAM)
        try:
            self.buffer_size = grow_buffer(self._socket, socket.SO_RCVBUF, WANTED_BUFFER)
            self._bind()
            self._joined_on = link.index
            self._set_membership(True)
        except OSError as error:
            self._socket.close()
            if error.errno == errno.EADDRNOTAVAIL and not link.group.host.is_multicast:
                raise BadLinkError(
                    f"{link.group.host} is neither a group nor an address of this machine"
                ) from None
            raise TransportError(
                f"cannot listen to {link.group} on {link.interface.name}: {error.strerror}"
            ) from error
        self._ready, self._wake = socket.socketpair()
        self._ready.setblocking(False)
        self._wake.setblocking(False)
        self._waiting = select.poll()
        self._waiting.register(self._ready, select.POLLIN)
        self._stop_read, self._stop_write = os.pipe()
        self._inbox = _batches.Inbox(self._socket.fileno(), link.io, self._wake.fileno(), self._stop_read)
        self._thread = ThreadPoolExecutor(1, "ripplecast-socket")
        self._reading = self._thread.submit(self._inbox.run)

    def _bind(self) -> None:
        sock, group = self._socket, self.link.group
        options = [(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1), (*_MULTICAST_ALL[group.family], 0)] if LINUX else []
        if self.link.io == Io.OFFLOAD:
            options.append((socket.IPPROTO_UDP, _UDP_GRO, 1))
        for option in options:
            with suppress(OSError):  # an older kernel does without
                sock.setsockopt(*option)
        # Only for groups: two sockets on one unicast port would each get part of the packets.
        if group.host.is_multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR if LINUX else socket.SO_REUSEPORT, 1)
        sock.bind(self.link.socket_address)  # not the wildcard, which hears every group on the port

    def _set_membership(self, join: bool) -> None:
        host = self.link.group.host
        if host.is_multicast:
            _batches.set_membership(self._socket.fileno(), join, self._joined_on, host.packed, self._source)

    def renew(self) -> None:
        """Leaves and joins again, which makes the kernel tell the switch. It may fail: call it again."""
        with suppress(OSError):
            self._set_membership(False)
        with suppress(OSError):
            self._joined_on = self.link.index
            self._set_membership(True)

    @property
    def overruns(self) -> int:
        return self._inbox.overruns

    def wake(self) -> None:
        """Makes a waiting `take` return."""
        with suppress(OSError):
            self._wake.send(b"!")

    def take(self, timeout: float) -> Datagrams | None:
        """The next batch, valid until the next call; or None after the timeout or a wake."""
        batch = self._inbox.take()
        if batch is None:
            if self._waiting.poll(timeout * 1000):
                self._ready.recv(4096)
            batch = self._inbox.take()
        if batch is None:
            if self._reading.done():
                raise TransportError(f"the socket's thread has ended: {self._reading.exception()}")
            return None
        data, index = batch
        if self._source and not self.link.group.host.is_multicast:
            index = index[index["host"] == np.void(self._source.ljust(16, b"\0"))]
        return Datagrams(data, index, self.link.group.family)

    def close(self) -> None:
        """Leaves the group."""
        if self._socket.fileno() < 0:
            return
        with suppress(OSError):
            self._set_membership(False)
        self._inbox.stop()
        os.close(self._stop_write)
        self._thread.shutdown()
        os.close(self._stop_read)
        for sock in (self._socket, self._ready, self._wake):
            sock.close()
