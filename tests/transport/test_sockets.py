import errno
from contextlib import closing
from ipaddress import ip_address

import numpy as np
import pytest

from ripplecast.transport import _batches
from ripplecast.transport.address import Group
from ripplecast.transport.link import BadLinkError, Io, Link, TransportError
from ripplecast.transport.listener import Listener
from ripplecast.transport.outlet import Outlet
from tests.harness import fresh_group

ROWS = np.random.default_rng(0).integers(0, 256, (100, 1200), np.uint8)


def link(group, io=Io.OFFLOAD):
    return Link(Group.parse(group), "127.0.0.1", io)


def receive(listener, count):
    datagrams = []
    for _ in range(200):
        if len(datagrams) < count and (batch := listener.take(0.05)):
            datagrams += [
                batch.data[at : at + size].tobytes()
                for at, size in batch.index[["offset", "length"]].tolist()
            ]
    return datagrams


@pytest.mark.parametrize("sending", Io)
@pytest.mark.parametrize("receiving", Io)
def test_every_way_of_sending_meets_every_way_of_receiving(sending, receiving):
    group = fresh_group()
    with (
        closing(Listener(link(group, receiving))) as listener,
        closing(Outlet(link(group, sending), 0)) as outlet,
    ):
        assert outlet.send(ROWS) == (100, 0)
        assert outlet.send(ROWS[:3, :7].copy()) == (3, 0)
        assert receive(listener, 103) == [*map(bytes, ROWS), *map(bytes, ROWS[:3, :7])]


def test_a_device_that_refuses_offload_loses_nothing(monkeypatch):
    real = _batches.send
    monkeypatch.setattr(
        _batches, "send", lambda fd, io, *rest: (0, errno.EIO) if io == Io.OFFLOAD else real(fd, io, *rest)
    )
    group = fresh_group()
    with closing(Listener(link(group))) as listener, closing(Outlet(link(group), 0)) as outlet:
        assert outlet.send(ROWS) == (100, 0)
        assert outlet.io != Io.OFFLOAD
        assert receive(listener, 100) == list(map(bytes, ROWS))


def test_a_packet_that_is_too_large_is_the_users_to_hear(monkeypatch):
    monkeypatch.setattr(_batches, "send", lambda *arguments: (0, errno.EMSGSIZE))
    with (
        closing(Outlet(link(fresh_group()), 0)) as outlet,
        pytest.raises(TransportError, match="lower --mtu"),
    ):
        outlet.send(ROWS)


@pytest.mark.parametrize("unicast", [False, True])
@pytest.mark.parametrize(("source", "heard"), [("127.0.0.1", True), ("127.0.0.9", False)])
def test_a_source_filter(unicast, source, heard):
    group = "127.0.0.1:" + fresh_group().split(":")[1] if unicast else fresh_group()
    with (
        closing(Listener(link(group), ip_address(source))) as listener,
        closing(Outlet(link(group), 0)) as outlet,
    ):
        outlet.send(ROWS[:1])
        batch = listener.take(5 if heard else 0.2)
        assert bool(batch and len(batch.index)) == heard


def test_a_link_local_group_needs_its_zone():
    with pytest.raises(BadLinkError, match="add its zone"):
        Link(Group.parse("[ff02::7]:7777"))
