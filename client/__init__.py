"""The receiver: receive, check, collect, decode, verify, store."""
