"""The address of a group, or of the one host that stands in for it."""

import socket
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Self

IPAddress = IPv4Address | IPv6Address
DEFAULT_PORT = 7777


@dataclass(frozen=True)
class Group:
    host: IPAddress
    port: int
    zone: str | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        """Reads 239.1.2.3:7777 or [ff02::7%eth0]:7777, with or without the port. Raises ValueError."""
        host, port = text.strip(), str(DEFAULT_PORT)
        if host.startswith("[") and host.endswith("]"):
            host = host[1:-1]
        elif host.startswith("[") and "]:" in host:
            host, port = host[1:].split("]:", 1)
        elif host.count(":") == 1:
            host, port = host.split(":")
        host, _, zone = host.partition("%")
        try:
            address = ip_address(host)
        except ValueError:
            raise ValueError(f"{text!r} is not an address such as 239.1.2.3:7777 or [ff15::7]:7777") from None
        if not (port.isascii() and port.isdigit() and 1 <= int(port) <= 65535):
            raise ValueError(f"the port in {text!r} is not a number from 1 to 65535")
        return cls(address, int(port), zone or None)

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET if self.host.version == 4 else socket.AF_INET6

    @property
    def needs_zone(self) -> bool:
        if self.host.version == 4:
            return False
        return self.host.packed[1] & 0x0F <= 2 if self.host.is_multicast else self.host.is_link_local

    @property
    def frame_overhead(self) -> int:
        """The Ethernet, IP and UDP headers around each datagram."""
        return 42 if self.host.version == 4 else 62

    def __str__(self) -> str:
        host = f"{self.host}%{self.zone}" if self.zone else str(self.host)
        return f"{host}:{self.port}" if self.host.version == 4 else f"[{host}]:{self.port}"
