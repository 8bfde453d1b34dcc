import os
import signal

import pytest

from tests.harness import noise, until, write


def holds(path, content):
    return lambda: path.exists() and path.read_bytes() == content


def test_watch_and_follow_keep_a_folder_current_and_never_delete(air):
    root, copy = air.folder / "tree", air.out / "tree"
    for name in ("changed", "removed", "edited-here"):
        write(root / name, b"first")
    air.send(root, "--watch", "--rate", "5M")
    follower = air.receive("--follow")
    follower.await_event("stored", lambda event: event["path"] == "tree/removed")
    write(copy / "edited-here", b"my own work")
    for name in ("changed", "edited-here", os.fsdecode(b"sub/new-\xff")):
        write(root / name, b"second")
    (root / "removed").unlink()
    until(holds(copy / "changed", b"second"))
    until(holds(copy / os.fsdecode(b"sub/new-\xff"), b"second"))
    follower.await_event("notice", lambda event: "tree/edited-here" in event["message"])
    assert (copy / "removed").read_bytes() == b"first"
    assert (copy / "edited-here").read_bytes() == b"my own work"
    air.receive(out=air.folder / "fresh").wait()
    assert not (air.folder / "fresh/tree/removed").exists()
    follower.process.send_signal(signal.SIGTERM)
    follower.wait(0)


@pytest.mark.parametrize("how", ["overwritten", "truncated"])
def test_a_file_that_changes_in_mid_send_arrives_as_its_new_version(air, how):
    file = write(air.folder / "file", noise(6_000_000))
    new = noise(6_000_000 if how == "overwritten" else 1000, seed=1)
    receiver = air.receive()
    sender = air.send(file, "--rate", "30M")
    receiver.await_event("receiving")
    with open(file, "r+b" if how == "overwritten" else "wb") as changing:
        changing.write(new)
    receiver.wait()
    assert (air.out / "file").read_bytes() == new
    assert os.listdir(air.out) == ["file"]
    assert sender.events("notice")[0]["code"] == "changing"


def test_a_sender_whose_only_file_is_deleted_ends_with_the_cause(air):
    file = write(air.folder / "file", noise(5_000_000))
    sender = air.send(file, "--rate", "1M")
    file.unlink()
    assert "No such file" in sender.wait(1).stderr


def test_a_restarted_sender_with_new_content_takes_over(air):
    root = write(air.folder / "tree/old", noise(3_000_000)).parent
    receiver = air.receive()
    sender = air.send(root, "--rate", "1M")
    receiver.await_event("receiving")
    sender.kill()
    (root / "old").unlink()
    air.send(write(root / "new", b"new").parent)
    receiver.wait()
    assert os.listdir(air.out / "tree") == ["new"]
