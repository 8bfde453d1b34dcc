"""Multicast sockets, interfaces and batched datagram I/O. Knows no packet format."""
