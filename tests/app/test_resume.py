import os
import random
import time

from tests.harness import noise, write

SYMBOLS = 3634


def interrupted(air, passes="0.6"):
    """Leaves the state of a receiver that was killed with this much of a file."""
    file = write(air.folder / "file", noise(5_000_000))
    receiver = air.receive()
    air.send(file, "--passes", passes, "--rate", "60M").wait()
    receiver.await_event(
        "progress", lambda event: event["symbols_collected"] > SYMBOLS * (float(passes) - 0.02)
    )
    receiver.kill()
    return file


def test_both_ends_restart_and_an_unfinished_block_is_kept(air):
    file = interrupted(air)
    receiver = air.receive("--timeout", "20")
    air.send(file, "--passes", "0.45", "--rate", "60M")
    done = receiver.wait().done
    assert done["symbols_resumed"] + done["symbols_needed"] == SYMBOLS
    assert done["symbols_resumed"] > 0.58 * SYMBOLS
    assert os.listdir(air.out) == ["file"]
    assert (air.out / "file").read_bytes() == file.read_bytes()


def test_kills_at_random_moments_never_give_a_wrong_file(air):
    files = [write(air.folder / "big", noise(25_000_000)), write(air.folder / "small", b"small")]
    air.send(*files, "--rate", "400M")
    chance = random.Random(1)
    for _ in range(6):
        receiver = air.receive()
        time.sleep(chance.uniform(0.02, 0.35))
        receiver.kill()
        for file in files:
            assert (
                not (air.out / file.name).exists() or (air.out / file.name).read_bytes() == file.read_bytes()
            )
    assert air.receive().wait().done["blocks_failed"] == 0
    assert {path.name: path.read_bytes() for path in air.out.iterdir()} == {
        f.name: f.read_bytes() for f in files
    }


def test_damaged_state_is_found_and_collected_again(air):
    file = interrupted(air)
    part = max((air.out / ".ripplecast").glob("*.part"), key=os.path.getsize)
    with open(part, "r+b") as damaged:
        damaged.write(noise(100_000, seed=9))
    (air.out / ".ripplecast/format").write_bytes(b"\xff")
    air.send(file)
    assert air.receive().wait().done["blocks_failed"] == 1
    assert (air.out / "file").read_bytes() == file.read_bytes()


def test_state_of_a_newer_version_is_refused_and_kept(air):
    marker = write(air.out / ".ripplecast/format", b"ripplecast-state 2\n")
    assert "version 2" in air.start("receive", "--out", air.out, "--group", air.group).wait(1).stderr
    assert marker.read_bytes() == b"ripplecast-state 2\n"


def test_two_receivers_on_one_folder(air):
    first = air.receive()
    assert "another receiver is using" in air.start("receive", "--out", air.out).wait(1).stderr
    air.send(write(air.folder / "file", b"content"))
    first.wait()
