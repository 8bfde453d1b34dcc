"""Keys: AES-256-GCM for sealing packets, Ed25519 for signing content, and their text form."""

import base64
import re
import secrets
import threading

import numpy as np
from blake3 import blake3
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray

KEY_SIZE = 32
_CHECK_SIZE = 4
_KEY_LINE = re.compile(r"ripplecast-(shared|signing|public)-key-([0-9]{1,4}):(.*)")


class SharedKey:
    """Seals and opens packets. Threads may share it."""

    refusal = InvalidTag

    def __init__(self, secret: bytes) -> None:
        self.cipher = AESGCM(secret)
        self._lock = threading.Lock()
        self._next_nonce = secrets.randbits(96)

    def fresh_nonces(self, count: int) -> NDArray[np.uint8]:
        """A 96-bit counter from a random start: two runs of N packets overlap with chance 2N / 2**96."""
        with self._lock:
            start = self._next_nonce
            self._next_nonce += count
        low = np.arange(count, dtype=np.uint64) + np.uint64(start & 0xFFFFFFFF)
        nonces = np.empty(count, [("high", ">u8"), ("low", ">u4")])
        nonces["high"] = (low >> np.uint64(32)) + np.uint64((start >> 32) % (1 << 64))
        nonces["low"] = low
        return nonces.view(np.uint8).reshape(count, 12)


class SigningKey:
    def __init__(self, secret: bytes) -> None:
        self._key = Ed25519PrivateKey.from_private_bytes(secret)

    def public_bytes(self) -> bytes:
        return self._key.public_key().public_bytes_raw()

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message)


class TrustedKeys:
    def __init__(self, public_keys: list[bytes]) -> None:
        self._keys = [Ed25519PublicKey.from_public_bytes(key) for key in public_keys]

    def signed(self, message: bytes, signature: bytes) -> bool:
        """Whether any of the keys made this signature."""
        for key in self._keys:
            try:
                key.verify(signature, message)
            except InvalidSignature:
                continue
            return True
        return False


def format_key(kind: str, key: bytes) -> str:
    """One line, with check bytes so that a mistyped key is not taken for another key."""
    checked = key + blake3(key).digest(_CHECK_SIZE)
    return f"ripplecast-{kind}-key-1:{base64.b64encode(checked).decode()}\n"


def parse_key(kind: str, text: str) -> bytes:
    """Reads a key of this kind, or raises ValueError. The message never quotes the key."""
    lines = [line for line in map(str.strip, text.split("\n")) if line and not line.startswith("#")]
    matches = [match for line in lines if (match := _KEY_LINE.fullmatch(line))]
    if not matches:
        cause = "it is not a ripplecast key" if text.strip() else "it is empty"
        raise ValueError(f"{cause}; make a key with 'ripplecast keygen'")
    if len(matches) > 1:
        raise ValueError(f"it holds {len(matches)} keys; give each a file of its own")
    if len(lines) > 1:
        raise ValueError("it holds more than the key's one line; start a comment with #")
    match = matches[0]
    if match[1] != kind:
        raise ValueError(f"it is a {match[1]} key, and a {kind} key is needed here")
    if match[2] != "1":
        raise ValueError(f"it has key format {match[2]}; upgrade ripplecast")
    try:
        key = base64.b64decode(match[3], validate=True)[:KEY_SIZE]
    except ValueError:
        key = b""
    if len(key) != KEY_SIZE or format_key(kind, key).strip() != lines[0]:
        raise ValueError("the key is damaged; copy the file again")
    return key
