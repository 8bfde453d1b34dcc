"""Every exception of ours. The four public ones are the command's exit codes 1 to 4."""


class RipplecastError(Exception):
    """The root. The message names the cause and, where there is one, the next step."""


class LocalError(RipplecastError):
    """This machine failed: a full disk, a file in the way, a socket that cannot send."""


class UsageError(RipplecastError, ValueError):
    """The caller named something that cannot be used: an address, an interface, a path, a key."""


class IncompleteError(RipplecastError):
    """Time ran out, or part of a stream was lost."""


class VerificationError(RipplecastError):
    """What arrived failed its key, signature, hash or safety checks."""


class PeerError(RipplecastError):
    """A peer sent something malformed or past a limit. It is counted and reported, never raised to users."""
