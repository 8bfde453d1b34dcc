import stat

import pytest

from ripplecast.keys import generate, read_key
from ripplecast.protocol.errors import LocalError, UsageError
from ripplecast.protocol.sealing import SigningKey, format_key
from tests.harness import noise, write

SECRET = noise(32)
LINE = format_key("shared", SECRET).strip()


def test_keygen_makes_a_private_signing_key_and_its_public_half(air):
    path = air.folder / "ours"
    command = air.start("keygen", "--signing", path, umask=0).wait()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert SigningKey(read_key(path, "signing")).public_bytes() == read_key(air.folder / "ours.pub", "public")
    assert path.read_bytes().strip()[-40:] not in command.stdout
    before = path.read_bytes()
    assert "never overwritten" in air.start("keygen", path).wait(1).stderr
    assert "its folder does not exist" in air.start("keygen", air.folder / "no/key").wait(2).stderr
    assert path.read_bytes() == before


def test_each_shared_key_is_new_and_private(tmp_path):
    paths = [generate(tmp_path / name, signing=False)[0] for name in "ab"]
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o600, 0o600]
    assert read_key(paths[0], "shared") != read_key(paths[1], "shared")


def test_half_a_pair_is_never_left_and_no_link_is_followed(tmp_path):
    (tmp_path / "key.pub").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(LocalError, match=r"key\.pub: it exists"):
        generate(tmp_path / "key", signing=True)
    assert [path.name for path in tmp_path.iterdir()] == ["key.pub"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("form", ["{}", "{}\r\n", "{}\r", "\n \t{} \u00a0\n\n", "# Büro\r\n{}\r\n"])
def test_a_key_survives_an_editor(tmp_path, form, encoding):
    assert read_key(write(tmp_path / "key", form.format(LINE).encode(encoding)), "shared") == SECRET


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("", "empty"),
        ("a password", "not a ripplecast key"),
        (format_key("public", SECRET), "it is a public key, and a shared key is needed"),
        (LINE.replace("key-1", "key-2"), "upgrade"),
        (LINE[:-4], "damaged"),
        (LINE[:30] + LINE[30:].swapcase(), "damaged"),
        (LINE[:40] + " " + LINE[40:], "damaged"),
        (LINE + "é", "damaged"),
        (LINE[:60] + "\n" + LINE[60:], "more than the key's one line"),
        (f"{LINE}\n{LINE}\n", "2 keys"),
        ("\0", "binary"),
    ],
    ids=range(11),
)
def test_a_bad_key_file_gets_its_cause_and_is_never_quoted(tmp_path, text, why):
    with pytest.raises(UsageError, match=f"/key: .*{why}") as raised:
        read_key(write(tmp_path / "key", text.encode()), "shared")
    assert LINE[25:37] not in str(raised.value)
