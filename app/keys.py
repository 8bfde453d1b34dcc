"""Key files."""

import os
import secrets
from pathlib import Path

from ripplecast.config import read_text
from ripplecast.protocol.errors import LocalError, RipplecastError, UsageError
from ripplecast.protocol.sealing import KEY_SIZE, SigningKey, format_key, parse_key
from ripplecast.protocol.text import printable


def read_key(path: Path, kind: str) -> bytes:
    text = read_text(path, "the key file")
    try:
        return parse_key(kind, text)
    except ValueError as error:
        raise UsageError(f"cannot use {printable(str(path))}: {error}") from None


def _cannot_write(path: Path, error: OSError) -> RipplecastError:
    start = f"cannot write {printable(str(path))}"
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return UsageError(f"{start}: its folder does not exist")
    if isinstance(error, FileExistsError):
        return LocalError(f"{start}: it exists, and a key is never overwritten")
    return LocalError(f"{start}: {error.strerror}")


def generate(path: Path, signing: bool) -> list[Path]:
    """Writes a shared key, or a signing key and its public half. Either all files are made, or none."""
    secret = secrets.token_bytes(KEY_SIZE)
    files = {path: (format_key("signing" if signing else "shared", secret), 0o600)}
    if signing:
        files[Path(f"{path}.pub")] = (format_key("public", SigningKey(secret).public_bytes()), 0o644)
    made: list[Path] = []
    for target, (text, mode) in files.items():
        try:
            with open(os.open(target, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
                made.append(target)
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            for each in made:
                each.unlink()
            raise _cannot_write(target, error) from None
    return made
