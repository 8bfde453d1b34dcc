"""A group on an interface: where a socket sends or listens, checked against this machine."""

import errno
import socket
import struct
import sys
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import ip_address

from ripplecast.transport import _batches
from ripplecast.transport.address import Group, IPAddress

LINUX = sys.platform == "linux"
SocketAddress = tuple[str, int] | tuple[str, int, int, int]

# Linux's numbers for options that the socket module lacks, by address family where they differ.
_PATH_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}
_FORCED_BUFFER = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}


class TransportError(Exception):
    """The network cannot be used; the message says why."""


class BadLinkError(TransportError):
    """The group or interface that was asked for does not fit this machine."""


class Io(IntEnum):
    """The most that a socket may use, as numbered in datagrams.h."""

    PLAIN = 0
    BATCHED = 1
    OFFLOAD = 2


@dataclass
class Interface:
    name: str
    up: bool
    multicast: bool
    addresses: list[IPAddress] = field(default_factory=list)


def interfaces() -> list[Interface]:
    found: dict[str, Interface] = {}
    for label, up, multicast, packed in _batches.interface_addresses():
        name = label.partition(":")[0]  # eth0:1 is a second address of eth0
        interface = found.setdefault(name, Interface(name, up, multicast))
        if packed:
            interface.addresses.append(ip_address(packed))
    return list(found.values())


def find_interface(name_or_address: str) -> Interface:
    known = interfaces()
    try:
        address = ip_address(name_or_address.partition("%")[0])
    except ValueError:
        address = None
    for interface in known:
        index = str(socket.if_nametoindex(interface.name))
        if name_or_address in (interface.name, index) or address in interface.addresses:
            return interface
    names = ", ".join(interface.name for interface in known)
    raise BadLinkError(f"there is no interface {name_or_address!r}; this machine has {names}")


def grow_buffer(sock: socket.socket, option: int, size: int) -> int:
    """Asks for a socket buffer and returns what the kernel gave, which may be far less."""
    attempts = [(_FORCED_BUFFER[option], size)] if LINUX else []
    for name, wanted in (*attempts, *((option, size >> halvings) for halvings in range(8))):
        try:
            sock.setsockopt(socket.SOL_SOCKET, name, wanted)
            break
        except OSError:  # not root, or a system that refuses where Linux caps
            continue
    return sock.getsockopt(socket.SOL_SOCKET, option)


class Link:
    """`interface` is the one that was named, else the one that the routing table picks for the group."""

    def __init__(self, group: Group, interface: str | None = None, io: Io = Io.OFFLOAD) -> None:
        self.group = group
        self.io = io if LINUX else Io.PLAIN
        named = [find_interface(name) for name in (interface, group.zone) if name]
        if len({each.name for each in named}) > 1:
            raise BadLinkError(f"the zone in {group} is not the interface {interface}; give only one")
        if group.needs_zone and not named:
            raise BadLinkError(
                f"{group} is link-local: add its zone, as in [{group.host}%eth0], or --interface"
            )
        self.pinned = bool(named)
        self.interface = named[0] if named else self._routed_interface()

    def _routed_interface(self) -> Interface:
        try:
            with socket.socket(self.group.family, socket.SOCK_DGRAM) as probe:
                probe.connect((str(self.group.host), self.group.port))  # sends nothing
                return find_interface(probe.getsockname()[0])
        except (OSError, BadLinkError) as error:
            if isinstance(error, OSError) and error.errno == errno.EAFNOSUPPORT:
                raise BadLinkError(f"this machine has no IPv{self.group.host.version}") from None
        # A lab or a diode often has no default route. With one interface there is no choice to make.
        usable = [each for each in interfaces() if each.multicast]
        real = [each for each in usable if not any(address.is_loopback for address in each.addresses)]
        candidates = [each for each in real if each.up] or real or usable
        if len(candidates) != 1 or not self.group.host.is_multicast:
            names = ", ".join(each.name + ("" if each.up else " is down") for each in candidates)
            raise BadLinkError(
                f"there is no route to {self.group.host}; name an interface ({names or 'none fits'})"
            )
        return candidates[0]

    @property
    def index(self) -> int:
        """Looked up each time: an interface that is unplugged comes back with another."""
        return socket.if_nametoindex(self.interface.name)

    @property
    def zone(self) -> int:
        return self.index if self.group.needs_zone else 0

    @property
    def socket_address(self) -> SocketAddress:
        host, port = str(self.group.host), self.group.port
        return (host, port) if self.group.host.version == 4 else (host, port, 0, self.zone)

    def aim(self, sock: socket.socket) -> None:
        """Makes a socket send through this interface."""
        if not self.group.host.is_multicast:
            if self.pinned and LINUX:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.interface.name.encode())
        elif self.group.host.version == 6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self.index)
        else:
            own = next((each.packed for each in self.interface.addresses if each.version == 4), bytes(4))
            # With no address Linux picks one for each packet, and so follows a new lease. It picks none on
            # loopback, and a receiver could not report to 0.0.0.0.
            source = own if ip_address(own).is_loopback else bytes(4)
            request = struct.pack("4s4si", bytes(4), source, self.index) if LINUX else own
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, request)

    def mtu(self) -> int | None:
        """The MTU toward the group, where the system tells."""
        if not LINUX:
            return None
        try:
            with socket.socket(self.group.family, socket.SOCK_DGRAM) as probe:
                self.aim(probe)
                probe.connect(self.socket_address)
                return probe.getsockopt(*_PATH_MTU[self.group.family])
        except OSError:
            return None
