"""The code, packet framing, manifests and sealing: pure functions of bytes, with no I/O."""
