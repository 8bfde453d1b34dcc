"""A live stream's messages. A block is its head's length in two bytes, the head, the data, and padding."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ripplecast.protocol.errors import PeerError
from ripplecast.protocol.flat import Message
from ripplecast.protocol.messages import Digest, Id, unwrap, wrap
from ripplecast.protocol.objects import digest_of

if TYPE_CHECKING:
    from ripplecast.protocol.sealing import SigningKey, TrustedKeys

MOST_HEAD_BYTES = 256  # as this release writes it, signature included


class Position(Message):
    """A point of a stream: how many blocks, bytes and symbols came before it."""

    stream: Id
    block: Id
    offset: Id
    symbols: Id


class BlockHead(Position):
    size: Annotated[int, Field(ge=1)]
    digest: Digest


class Status(Position):
    """Sent between blocks: all before this point has gone out. `serial` tells it from a replay."""

    serial: Id
    state: Literal["live", "ended", "aborted"]


def pack_block(start: Position, data: bytes, signer: "SigningKey | None") -> bytes:
    head = wrap(BlockHead(**start.model_dump(), size=len(data), digest=digest_of(data)), "block", signer)
    return b"".join((len(head).to_bytes(2), head, data))


def unpack_block(block: memoryview, trusted: "TrustedKeys | None") -> tuple[BlockHead, bytes]:
    """Raises PeerError unless the data has its hash and, with trusted keys, its signature."""
    start = 2 + int.from_bytes(block[:2])
    head = unwrap(BlockHead, "block", bytes(block[2:start]), trusted)
    data = bytes(block[start : start + head.size])
    if len(data) != head.size or digest_of(data) != head.digest:
        raise PeerError("a block failed its hash")
    return head, data
