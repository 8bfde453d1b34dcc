"""The annotated raptor code. docs/codes.md explains it; docs/protocol.md specifies it."""
