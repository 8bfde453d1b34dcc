"""An honest transfer finishes, with memory, disk and log bounded, while made-up packets flood its group."""

import os
import random
import resource
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from ripplecast.protocol.packets import HEADER, Framer, blank_packets
from tests import forgery
from tests.harness import noise, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

PETABYTE = 10**15
MEMORY_CAP = 512 << 20
MOST_RESIDENT = 256 << 20
MOST_DISK = 320 << 20  # the spool for objects with no manifest is 256 MiB
MOST_LINES = 60
HEAD_START = 6000  # datagrams, before the honest sender begins
MOST_DATAGRAMS = 1_000_000
MOST_SECONDS = 60


def made_up_objects(chance):
    headers = np.frombuffer(chance.randbytes(64 * HEADER.itemsize), HEADER).copy()
    headers["kind"], headers["profile"] = forgery.SYMBOL, headers["profile"] % 4
    packets, payloads = blank_packets(64, chance.choice((0, 1, 1376, 1376, 9000)))
    payloads[:] = 7
    return [row.tobytes() for row in Framer().frame(headers, packets)]


def made_up_announcements(chance):
    size = chance.choice((100, 100_000, 64 << 20))
    return [forgery.announcement(chance.randbytes(8), chance.getrandbits(64), size=size)]


def the_same_announcements_again_and_again(chance):
    number = chance.randrange(40)
    return [forgery.announcement(bytes([number]), number, size=64 << 20)]


def petabyte_claims(chance):
    sender, salt = chance.getrandbits(64), chance.randbytes(32)
    packed = forgery.manifest([forgery.entry(b"vast", size=PETABYTE)], [[PETABYTE, 0, 1376, salt]])
    shape = {"object_id": sender, "block": 2**32 - 1, "symbols": 65535}
    claims = [forgery.announcement(salt, sender ^ 1, size=PETABYTE), forgery.packet(b"x", **shape)]
    return claims + forgery.offer(packed, sender=sender)


def unsafe_manifests(chance):
    packed = forgery.manifest([forgery.entry(b"../%d" % chance.getrandbits(64))])
    return forgery.offer(packed, sender=chance.getrandbits(64))


def well_formed_manifests(chance):
    packed = forgery.manifest([forgery.entry(b"other-%d" % chance.getrandbits(64))])
    return forgery.offer(packed, sender=chance.getrandbits(64))


def everything(chance):
    return chance.choice(FLOODS)(chance)


FLOODS = [
    made_up_objects,
    made_up_announcements,
    the_same_announcements_again_and_again,
    petabyte_claims,
    unsafe_manifests,
    well_formed_manifests,
]


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))


def peak_resident(pid):
    with suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def disk_taken(folder):
    taken = 0
    with suppress(FileNotFoundError), os.scandir(folder) as files:
        for file in files:
            with suppress(FileNotFoundError):
                taken += 512 * file.stat().st_blocks
    return taken


@pytest.mark.parametrize("flood", [*FLOODS, everything])
def test_an_honest_transfer_finishes_in_a_flood(air, flood):
    content = noise(2_000_000)
    path = write(air.folder / "honest.bin", content)
    receiver = air.receive("honest.bin", "--timeout", 30, preexec_fn=cap_memory)
    injector, chance, deadline = air.injector(), random.Random(1), time.monotonic() + MOST_SECONDS
    sent = resident = disk = 0
    sender = None
    while receiver.process.poll() is None:
        assert sent < MOST_DATAGRAMS and time.monotonic() < deadline, "the flood holds the receiver up"
        for _ in range(16):
            for datagram in flood(chance):
                injector.send(datagram)
                sent += 1
        if sent >= HEAD_START and not sender:
            sender = air.start("send", path, "--group", air.group)
        resident = max(resident, peak_resident(receiver.process.pid))
        disk = max(disk, disk_taken(air.out / ".ripplecast"))
    receiver.wait()
    lines = [event for event in receiver.events() if event["event"] != "progress"]
    assert {path.name: path.read_bytes() for path in air.out.iterdir()} == {"honest.bin": content}
    assert receiver.done["packets_received"] > HEAD_START / 2
    assert 0 < resident < MOST_RESIDENT
    assert 0 < disk < MOST_DISK
    assert len(lines) < MOST_LINES and not receiver.stderr
