"""Multicast files, folders and live streams over UDP with annotated raptor codes."""
from ripplecast.protocol.codec.block import Decoder, Encoder
