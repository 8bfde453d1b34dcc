"""Either end starts late, dies, has a twin, or leaves."""

import pytest

from tests.harness import until
from tests.network.lan import GROUP, SIZE, assert_independent_loss, enough


def test_a_late_join(lan):
    host = lan.host("receiver", loss=0.1, ration=enough(0.1))
    sender = lan.send(lan.host("sender"))
    sender.await_event("progress", lambda event: event["passes"] > 1.5)
    lan.assert_stored(host, lan.receive(host))
    assert_independent_loss(host, 0.1)
    sender.stop()


def test_a_killed_receiver_resumes(lan):
    host = lan.host("receiver", loss=0.1, ration=enough(0.1) / 2)
    receiver, sender = lan.receive(host), lan.send(lan.host("sender"))
    seen = receiver.await_share(0.5)
    receiver.await_event("progress", lambda event: event["seconds"] > seen["seconds"] + 1)
    receiver.kill()
    assert not (lan.out(host) / lan.file.name).exists()
    host.ration(enough(0.1) / 2)
    assert lan.assert_stored(host, lan.receive(host))["symbols_resumed"] >= seen["symbols_collected"]
    sender.stop()


def test_a_killed_sender_is_restarted(lan):
    source, host = lan.host("sender"), lan.host("receiver", loss=0.1, ration=enough(0.1) / 2)
    receiver, sender = lan.receive(host), lan.send(source)
    receiver.await_share(0.5)
    sender.kill()
    host.ration(enough(0.1) / 2)
    sender = lan.send(source)
    lan.assert_stored(host, receiver)
    sender.stop()


def test_two_mirrors_add_up(lan):
    host = lan.host("receiver", loss=0.1, ration=enough(0.1))
    receiver = lan.receive(host)
    mirrors = [lan.start(lan.host(name), "send", lan.file, "--passes", 0.6) for name in ("east", "west")]
    done = lan.assert_stored(host, receiver)
    for mirror in mirrors:
        assert mirror.wait().done["packets_sent"] < 0.7 * done["symbols_needed"]


def test_a_snooping_bridge_stops_the_traffic_of_a_receiver_that_left(lan):
    lan.network.snoop()
    host, bystander = lan.host("receiver", loss=0.1, ration=enough(0.1)), lan.host("bystander")
    source, receiver = lan.host("sender"), lan.receive(host)
    until(lambda: lan.network.members(GROUP) == {host.port})
    sender = lan.send(source)
    lan.assert_stored(host, receiver)
    until(lambda: not lan.network.members(GROUP))
    received, sent = host.traffic("rx").bytes, source.traffic("tx").bytes
    until(lambda: source.traffic("tx").bytes > sent + SIZE)
    sender.stop()
    assert received > SIZE
    assert host.traffic("rx").bytes - received < 3000  # the bridge's own queries, and the like
    assert bystander.traffic("rx").bytes < 10_000


@pytest.mark.only("namespaces")
@pytest.mark.parametrize(
    ("version", "leave"),
    [(2, "@th,0,8 0x17"), (3, "@th,0,8 0x22 @th,64,8 3")],  # "leave group"; "change to include" no source
    ids=["IGMPv2", "IGMPv3"],
)
def test_the_leave_is_on_the_wire_while_the_receiver_still_runs(lan, version, leave):
    source, host = lan.host("sender"), lan.host("receiver", ration=enough() / 2)
    host.run("sh", "-c", f"echo {version} >/proc/sys/net/ipv4/conf/eth0/force_igmp_version")
    host.count("leaves", "output", f"ip protocol igmp {leave}")
    host.count("reports", "output", "meta l4proto udp", "drop")  # so that it stays on, for a receipt
    receiver, sender = lan.receive(host, "--report"), lan.send(source)
    receiver.await_share(0.5)
    assert host.counters()["leaves"].packets == 0
    host.ration(enough() / 2)
    receiver.await_event("left")
    receiver.signal("STOP")
    until(lambda: host.counters()["leaves"].packets)
    assert GROUP not in host.run("ip", "maddress")
    assert receiver.process.poll() is None
    receiver.signal("CONT")
    lan.assert_stored(host, receiver)
    sender.stop()


@pytest.mark.only("namespaces")
def test_a_membership_that_the_bridge_forgot_is_renewed(lan):
    lan.network.snoop(membership_seconds=2)
    source, host = lan.host("sender"), lan.host("receiver", ration=enough())
    receiver = lan.receive(host)
    until(lambda: lan.network.members(GROUP))
    until(lambda: not lan.network.members(GROUP))
    host.count("queries", "input", "ip protocol igmp ip daddr 224.0.0.1")
    sender = lan.send(source)
    lan.assert_stored(host, receiver)
    sender.stop()
    assert host.counters()["queries"].packets == 0, "the kernel was asked, so the receiver proved nothing"


@pytest.mark.only("namespaces")
def test_sixteen_receivers_report_and_stop_the_sender(lan):
    source = lan.host("sender")
    hosts = [lan.host(f"receiver{number}", loss=0.1) for number in range(16)]
    receivers = [lan.start(host, "receive", "--out", lan.out(host), "--report") for host in hosts]
    for receiver in receivers:
        receiver.await_event("joined")
    sender = lan.send(source, "--until-receivers", 16, "--rate", "10M")
    for host, receiver in zip(hosts, receivers, strict=True):
        lan.assert_stored(host, receiver)
        assert_independent_loss(host, 0.1)
    assert sender.wait().done["receivers_done"] == 16
    assert {event["address"] for event in sender.events("receiver_done")} == {host.address for host in hosts}
    assert source.traffic("tx").bytes <= 1.25 * SIZE
