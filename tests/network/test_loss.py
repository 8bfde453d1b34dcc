"""A file crosses links that lose, damage and delay."""

import shutil
import time
from pathlib import Path

import pytest

from ripplecast.protocol.packets import SEALED_OVERHEAD
from tests.harness import until
from tests.network.lan import CONTENT, GROUP, SIZE, assert_independent_loss, enough


@pytest.mark.parametrize("percent", [0, 1, 10, 30, 50, 90])
def test_independent_loss(lan, percent):
    loss = percent / 100
    host = lan.host("receiver", loss=loss, ration=enough(loss))
    done = lan.transfer(lan.host("sender"), host, send=("--rate", f"{100 + 2 * percent}M"))
    assert_independent_loss(host, loss)
    assert done["loss"] == pytest.approx(loss, abs=0.04)


def test_loss_of_whole_batches(lan):
    host = lan.host("receiver", loss=0.3, ration=1.1 * enough(0.3))  # fewer draws, so more spread
    lan.transfer(lan.host("sender", batches=True), host)
    lost = host.counters()["lost"]
    assert lost.bytes > 3 * 1500 * lost.packets
    assert lost.bytes > SIZE / 4


def test_bursts(lan):
    host = lan.host("receiver", ration=enough(0.3))
    host.drop("numgen inc mod 1000 < 300")
    lan.transfer(lan.host("sender"), host)
    assert host.counters()["lost"].packets >= 8 * 300


def through_relay(lan, fault, ration):
    script, far_group = shutil.copy(Path(__file__).with_name("relay.py"), lan.folder), "239.255.77.78"
    relay = lan.python(lan.host("relay"), script, fault, GROUP, far_group)
    relay.await_event("joined")
    host = lan.host("receiver", ration=ration)
    done = lan.transfer(lan.host("sender"), host, send=("--rate", "50M"), receive=("--group", far_group))
    return done, relay


def test_duplication(lan):
    done, _ = through_relay(lan, "duplicate", 1.2 * enough())
    assert done["dropped"]["duplicate"] == pytest.approx(0.2 * done["symbols_needed"], rel=0.2)


def test_reordering(lan):
    done, relay = through_relay(lan, "reorder", enough())
    assert relay.events("progress")[0]["held"] == 100
    assert done["blocks_failed"] == 0


def test_corruption(lan):
    done, _ = through_relay(lan, "corrupt", enough(0.2))
    assert done["dropped"]["damaged"] > 0.2 * done["symbols_needed"]
    assert done["blocks_failed"] == 0


def test_an_outage_of_five_seconds(lan):
    host = lan.host("receiver", ration=enough() / 2)
    receiver, sender = lan.receive(host), lan.send(lan.host("sender"), "--rate", "50M")
    until(lambda: host.counters()["withheld"].packets)
    time.sleep(5)
    assert receiver.process.poll() is None
    assert host.counters()["withheld"].bytes > SIZE
    host.ration(enough() / 2)
    lan.assert_stored(host, receiver)
    sender.stop()


def test_a_link_slower_than_the_sender(lan):
    slow, fast = lan.host("slow", ration=enough()), lan.host("fast", ration=enough())
    lan.network.slow_down(slow, 25e6)
    receivers = {host: lan.receive(host) for host in (slow, fast)}
    sender = lan.send(lan.host("sender"))
    done = {host: lan.assert_stored(host, receiver) for host, receiver in receivers.items()}
    sender.stop()
    assert lan.network.queue_drops(slow) > done[slow]["symbols_needed"] / 2
    assert done[fast]["loss"] < 0.05 < 0.3 < done[slow]["loss"]


def test_a_receiver_that_can_send_no_udp(lan):
    host = lan.host("receiver", loss=0.1, ration=enough(0.1))
    host.count("blocked", "output", "meta l4proto udp", "drop")
    receiver, sender = lan.receive(host, "--report"), lan.send(lan.host("sender"))
    lan.assert_stored(host, receiver)
    assert host.counters()["blocked"].packets > 0
    assert sender.stop()["receivers_done"] == 0


def test_a_keyed_transfer(lan):
    source, stranger = lan.host("sender"), lan.host("stranger")
    host = lan.host("receiver", loss=0.3, ration=enough(0.3, headers=28 + SEALED_OVERHEAD))
    key, other_key = lan.keygen(source, "key"), lan.keygen(stranger, "other-key")
    sender = lan.send(source, "--key-file", key)
    refused = lan.receive(stranger, "--key-file", other_key, "--timeout", 1)
    lan.assert_stored(host, lan.receive(host, "--key-file", key))
    assert_independent_loss(host, 0.3)
    assert "the key looks wrong" in refused.wait(4).stderr
    assert not (lan.out(stranger) / lan.file.name).exists()
    sender.stop()


def test_a_stream(lan):
    source, host = lan.host("sender"), lan.host("receiver", loss=0.1)
    receiver = lan.receive(host, "--stdout")
    with open(lan.file, "rb") as content:
        sender = lan.send(source, "--max-loss", "20%", "--rate", "50M", file="-", stdin=content)
    identical = receiver.wait().stdout == CONTENT
    assert identical
    assert_independent_loss(host, 0.1)
    assert SIZE / 0.8 < sender.wait().done["wire_bytes"] <= 1.3 * SIZE / 0.8
