"""Values as a person reads and writes them."""

import codecs

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def printable(name: bytes | str, limit: int = 400) -> str:
    """A name that is safe in a terminal or a log: control characters and bad UTF-8 become escapes."""
    try:
        raw = name if isinstance(name, bytes) else name.encode(errors="surrogateescape")
    except UnicodeEncodeError:  # half of a surrogate pair
        raw = str(name).encode(errors="backslashreplace")
    text = raw[:limit].decode(errors="backslashreplace") + ("..." if len(raw) > limit else "")
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def decode_text(raw: bytes) -> str:
    """A text file as any editor saves it, with LF line ends. An unknown encoding raises ValueError."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError("it is binary, or UTF-16 with no byte-order mark; save the file as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def byte_size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.95:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} PB"
