import os
import shutil

from tests.harness import noise, snapshot, write


def make_tree(root):
    write(root / "empty-file", b"")
    write(root / "bin/run", b"#!/bin/sh\n").chmod(0o755)
    write(root / "docs/a.txt", b"a")
    write(root / "docs/deep/er/b.txt", noise(3000))
    write(root / "large.iso", noise(4_500_000))
    shutil.copy(root / "large.iso", root / "docs/same-again.iso")
    for name in (b"not-utf8-\xff\xfe", b"new\nline", b"n" * 255, b"[brackets]", "grüße".encode()):
        write(root / os.fsdecode(name), name)
    (root / "empty-folder").mkdir()
    (root / "docs/up").symlink_to("../bin/run")
    (root / "dangling").symlink_to("nowhere")
    os.utime(root / "docs/a.txt", ns=(0, 1_234_567_890_123_456_789))
    os.utime(root / "docs", ns=(0, 10**18))
    return root


def test_a_tree_arrives_whole_and_is_not_fetched_twice(air):
    root = make_tree(air.folder / "source/tree")
    air.send(root, "--rate", "300M")
    assert air.receive().wait().done["symbols_needed"] < 3300  # the two equal files travel once
    assert snapshot(air.out) == snapshot(root.parent)
    again = air.receive().wait().done
    assert (again["files"], again["files_unchanged"], again["symbols_needed"]) == (0, 11, 0)
    (air.out / "tree/docs/a.txt").unlink()
    assert [event["path"] for event in air.receive().wait().events("stored")] == ["tree/docs/a.txt"]
    assert snapshot(air.out) == snapshot(root.parent)


def test_what_cannot_be_sent_is_named(air):
    root = write(air.folder / "tree/kept", b"kept").parent
    os.mkfifo(root / "pipe")
    (root / "absolute").symlink_to("/etc/passwd")
    (root / "outside").symlink_to("../elsewhere")
    notices = [event["message"] for event in air.send(root).events("notice")]
    assert [message.rpartition("/")[2] for message in notices] == [
        "absolute: the link is absolute",
        "outside: the link leads outside the folder",
        "pipe: it is a device, socket or pipe",
    ]
    air.receive().wait()
    assert os.listdir(air.out / "tree") == ["kept"]


def test_list_and_patterns(air):
    root = make_tree(air.folder / "source/tree")
    air.send(root, "--rate", "50M")
    listed = air.start("list", "--group", air.group, "--json").wait().events("listed")
    assert {event["path"] for event in listed} == {str(path) for path in snapshot(root.parent)}
    assert air.receive("*.txt", "tree/bin").wait().done["symbols_needed"] < 10
    files = {str(path.relative_to(air.out)) for path in air.out.rglob("*") if path.is_file()}
    assert files == {"tree/docs/a.txt", "tree/docs/deep/er/b.txt", "tree/bin/run"}
    assert "nothing on air matches *.zip" in air.receive("*.zip", "--timeout", "1").wait(3).stderr


def test_small_files_share_blocks(air):
    content = noise(5000 * 1000)
    for number in range(5000):
        write(air.folder / f"source/many/{number % 20}/file-{number}.dat", content[number * 1000 :][:1000])
    receiver = air.receive("--timeout", "20")
    sender = air.send(air.folder / "source/many", "--passes", "1.04", "--rate", "50M")
    assert sender.wait().done["wire_bytes"] <= 1.25 * len(content)
    receiver.wait()
    assert snapshot(air.out) == snapshot(air.folder / "source")


def test_a_link_in_the_output_folder_is_not_followed(air):
    write(air.folder / "tree/sub/file", b"content")
    (elsewhere := air.folder / "elsewhere").mkdir()
    (air.out / "tree").mkdir(parents=True)
    (air.out / "tree/sub").symlink_to(elsewhere)
    air.send(air.folder / "tree")
    assert "did not store tree/sub" in air.receive().wait(1).stderr
    air.receive("--overwrite").wait()
    assert (air.out / "tree/sub/file").read_bytes() == b"content"
    assert not (air.out / "tree/sub").is_symlink()
    assert os.listdir(elsewhere) == []
