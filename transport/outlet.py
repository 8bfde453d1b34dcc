"""The sending socket."""

import errno
import os
import select
import socket
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ripplecast.transport import _batches
from ripplecast.transport.link import LINUX, Io, Link, TransportError, grow_buffer

# A full queue, a link that is down or has lost its address, a firewall: all may pass.
_PASSING = {
    errno.ENOBUFS, errno.ENOMEM, errno.ECONNREFUSED, errno.ENETUNREACH, errno.ENETDOWN, errno.EHOSTUNREACH,
    errno.EHOSTDOWN, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENXIO, errno.EINVAL, errno.EPERM,
}  # fmt: skip
_OFFLOAD_FAULTS = {errno.EIO, errno.EINVAL, errno.EMSGSIZE}
_UDP_SEGMENT = 103
_NEVER_FRAGMENT = {socket.AF_INET: (socket.IPPROTO_IP, 10, 2), socket.AF_INET6: (socket.IPPROTO_IPV6, 23, 2)}


class Outlet:
    """Sends batches to the group. Unicast replies arrive on `socket`."""

    def __init__(self, link: Link, ttl: int) -> None:
        self.link = link
        self.io = link.io
        self.socket = socket.socket(link.group.family, socket.SOCK_DGRAM)
        try:
            self._configure(ttl)
        except OSError as error:
            self.socket.close()
            raise TransportError(f"cannot send on {link.interface.name}: {error.strerror}") from error

    def _configure(self, ttl: int) -> None:
        sock, group = self.socket, self.link.group
        sock.setblocking(False)
        self._aim()
        if group.host.version == 4:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, bytes([ttl]))
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
        grow_buffer(sock, socket.SO_SNDBUF, 1 << 19)
        sock.bind(("", 0))
        if LINUX:
            sock.setsockopt(*_NEVER_FRAGMENT[group.family])  # one lost fragment would cost the whole symbol
        if self.io == Io.OFFLOAD:
            try:
                sock.getsockopt(socket.IPPROTO_UDP, _UDP_SEGMENT)
            except OSError:
                self.io = Io.BATCHED

    def _aim(self) -> None:
        self.link.aim(self.socket)
        self._destination = (self.link.group.host.packed, self.link.group.port, self.link.zone)

    def send(self, rows: NDArray[np.uint8]) -> tuple[int, int]:
        """Sends a datagram a row. Returns how many went, and 0 or the errno of a fault that may pass.

        It waits a tenth of a second at most for room in the socket's buffer.
        """
        sent, error = _batches.send(self.socket.fileno(), self.io, *self._destination, rows)
        if error in _OFFLOAD_FAULTS and self.io == Io.OFFLOAD:
            # The probe can pass on a device that then refuses segmented sends.
            resent, error = _batches.send(self.socket.fileno(), Io.BATCHED, *self._destination, rows[sent:])
            sent += resent
            if resent:
                self.io = Io.BATCHED
        if error in (errno.EAGAIN, errno.EINTR):
            waiting = select.poll()
            waiting.register(self.socket, select.POLLOUT)
            waiting.poll(100)
            return sent, 0
        if error in _PASSING:
            with suppress(OSError):
                self._aim()
        elif error == errno.EMSGSIZE:
            raise TransportError(
                f"packets of {rows.shape[1]} bytes do not fit {self.link.interface.name}; "
                f"lower --mtu to {self.link.mtu() or 'its MTU'}"
            )
        elif error:
            raise TransportError(f"cannot send to {self.link.group}: {os.strerror(error)}")
        return sent, error

    def close(self) -> None:
        self.socket.close()
