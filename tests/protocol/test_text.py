import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ripplecast.protocol.notices import Notices
from ripplecast.protocol.text import printable


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("grüße 日本.txt", "grüße 日本.txt"),
        (b"\x1b]0;title\x07", r"\x1b]0;title\x07"),
        (b"two\r\nlines", r"two\r\nlines"),
        ("\x9b2J\x7f", r"\x9b2J\x7f"),
        ("exe\u202etxt", r"exe\u202etxt"),
        (b"caf\xe9", r"caf\xe9"),
        ("caf\udce9", r"caf\xe9"),
        ("half\ud800", r"half\ud800"),
        ("x" * 500, "x" * 400 + "..."),
    ],
    ids=range(9),
)
def test_a_name_is_shown_as_text(name, shown):
    assert printable(name) == shown


@given(st.binary() | st.text(st.characters(categories=["C", "Z", "L"])))
def test_no_control_character_gets_through(name):
    categories = {unicodedata.category(char) for char in printable(name)}
    assert not categories & {"Cc", "Cf", "Cs", "Zl", "Zp"}


def test_notices_are_bounded_each_minute_and_count_what_they_held_back():
    said, now = [], 0
    notices = Notices(lambda notice: said.append(notice.message), lambda: now)
    for number in range(1000):
        notices.say("each", f"file {number}", most=2)
        notices.say("state", "no packets")
    now = 60
    notices.say("each", "last", most=2)
    notices.say("state", "no packets")
    assert said == ["file 0", "no packets", "file 1", "last (and 998 more like it)", "no packets"]
