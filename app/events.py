"""What `on_event` is called with."""

from ripplecast.protocol.events import (
    Event,
    Gap,
    Joined,
    Left,
    Notice,
    ReceiveDone,
    ReceiveProgress,
    ReceiverDone,
    Receiving,
    SendDone,
    Sending,
    SendProgress,
    Stored,
)

__all__ = [
    "Event",
    "Gap",
    "Joined",
    "Left",
    "Notice",
    "ReceiveDone",
    "ReceiveProgress",
    "ReceiverDone",
    "Receiving",
    "SendDone",
    "SendProgress",
    "Sending",
    "Stored",
]
