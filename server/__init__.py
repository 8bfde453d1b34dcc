"""The sender: read, encode, frame, pace, send."""
