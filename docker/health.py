"""The image's health check: the metrics answer, and a sender's packets still go out."""

import os
import sys
import time
from http.client import HTTPConnection, HTTPException

_PATIENCE_SECONDS = 5.0


def packets_sent(address: str) -> str | None:
    """None for a receiver. Not through urllib, which would follow the container's proxy settings."""
    host, _, port = address.rpartition(":")
    connection = HTTPConnection(host.strip("[]") or "127.0.0.1", int(port), timeout=_PATIENCE_SECONDS)
    connection.request("GET", "/metrics")
    lines = connection.getresponse().read().decode().splitlines()
    return next((line for line in lines if line.startswith("ripplecast_packets_sent_total ")), None)


def fault() -> str | None:
    if not (address := os.environ.get("RIPPLECAST_METRICS")):
        return "RIPPLECAST_METRICS is not set; set it, or run with --no-healthcheck"
    deadline = time.monotonic() + _PATIENCE_SECONDS
    try:
        before = packets_sent(address)
        while before and packets_sent(address) == before:
            if time.monotonic() > deadline:
                return f"no packet was sent in {_PATIENCE_SECONDS:g} s"
            time.sleep(0.2)
    except (OSError, HTTPException, ValueError) as error:
        return f"no metrics at {address}: {error}"
    return None


if __name__ == "__main__":
    sys.exit(fault())
