"""Delay, throughput and burst tolerance of live streams: `python -m benchmarks.streams`.

It runs in a network namespace of its own, where nftables drops packets. Needs `unshare`, `ip` and `nft`.
"""

import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from shutil import which
from typing import IO, NamedTuple

import msgpack
import numpy as np

from benchmarks.contenders import RIPPLECAST
from benchmarks.figures import heading, row, table
from ripplecast.protocol.codec._native import Graph
from ripplecast.protocol.codec.profiles import DEFAULT, code_for
from ripplecast.protocol.packets import Kind
from ripplecast.protocol.repair import failure_bound

HOST, PORT = "239.255.77.77", 7777
LOSSES = (0, 5, 20)
FLOOD_SECONDS = 2
_SO_TIMESTAMPNS = 35
_FLAGS = ["--group", f"{HOST}:{PORT}", "--interface", "127.0.0.1", "--json"]

Ends = tuple[IO[bytes], IO[bytes]]  # to write to, and to read from
Channel = Callable[[], AbstractContextManager[Ends]]


class Feed(NamedTuple):
    size: int
    interval: float
    count: int


LINES = Feed(size=80, interval=0.16, count=30)
VIDEO = Feed(size=1316, interval=1316 * 8 / 8e6, count=3000)  # MPEG-TS datagrams at 8 Mbit/s


@contextmanager
def started(command: list[str], **pipes: int | IO[bytes]) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, bufsize=0, **pipes) as process:
        try:
            yield process
            if code := process.wait(30):
                sys.exit(f"{' '.join(command)} ended with exit code {code}")
        finally:
            process.kill()


@contextmanager
def plain_pipe() -> Iterator[Ends]:
    with started(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as cat:
        yield cat.stdin, cat.stdout


def await_first_event(log: IO[bytes]) -> None:
    for _ in range(3000):
        if b"\n" in (start := os.pread(log.fileno(), 4096, 0)):
            if not start.startswith(b"{"):
                sys.exit(start.decode())
            return
        time.sleep(0.01)
    sys.exit("ripplecast did not start in 30 s")


@contextmanager
def multicast(percent: int, rate: str = "100M") -> Iterator[Ends]:
    """The real commands, with `--max-loss` equal to the loss. A gap, or another loss than meant, is told."""
    with tempfile.TemporaryFile() as heard, tempfile.TemporaryFile() as said:
        with ExitStack() as stack:
            command = [*RIPPLECAST, "receive", "--stdout", "--skip-gaps", *_FLAGS]
            receiver = stack.enter_context(started(command, stdout=subprocess.PIPE, stderr=heard))
            await_first_event(heard)
            command = [*RIPPLECAST, "send", "-", "--max-loss", f"{percent}%", "--rate", rate, *_FLAGS]
            sender = stack.enter_context(started(command, stdin=subprocess.PIPE, stdout=said))
            await_first_event(said)
            yield sender.stdin, receiver.stdout
        heard.seek(0)
        events = [json.loads(line) for line in heard]
    gaps = sum(event["event"] == "gap" for event in events)
    print(f"{percent} % at {rate}: {events[-1]['loss']:.1%} lost, {gaps} gaps", file=sys.stderr)


def write_feed(feed: Feed, pipe: IO[bytes]) -> None:
    """Each record starts with the time at which it was written."""
    with pipe:
        start = time.monotonic()
        for number in range(feed.count):
            time.sleep(max(0, start + number * feed.interval - time.monotonic()))
            pipe.write(struct.pack("d", time.monotonic()).ljust(feed.size))
        time.sleep(0.15)  # or the end would close the last block early


def delay(channel: Channel, feed: Feed) -> str:
    delays, rest = [], b""
    with ThreadPoolExecutor() as threads, channel() as (into, out):
        threads.submit(write_feed, feed, into)
        while data := out.read(1 << 20):
            now, rest = time.monotonic(), rest + data
            whole = len(rest) - len(rest) % feed.size
            delays += [now - struct.unpack_from("d", rest, at)[0] for at in range(0, whole, feed.size)]
            rest = rest[whole:]
    if len(delays) != feed.count:
        return f"{feed.count - len(delays)} records lost"
    return " / ".join(f"{value * 1000:.1f}" for value in np.percentile(delays, [50, 99]))


def write_flat_out(pipe: IO[bytes]) -> int:
    chunk, written, end = os.urandom(1 << 20), 0, time.monotonic() + FLOOD_SECONDS
    with pipe:
        while time.monotonic() < end:
            written += pipe.write(chunk)
    return written


def throughput(channel: Channel) -> str:
    buffer, read = bytearray(1 << 20), 0
    with ThreadPoolExecutor() as threads, channel() as (into, out):
        start = last = time.monotonic()
        written = threads.submit(write_flat_out, into)
        while size := out.readinto(buffer):
            read, last = read + size, time.monotonic()
    missing = 1 - read / written.result()
    return f"{read * 8 / (last - start) / 1e6:,.0f}" + (f" ({missing:.1%} missing)" if missing else "")


def shortest_fatal_burst(symbols: int, times: list[float], ids: list[int]) -> float:
    """The shortest silence, wherever it starts, after which the real decoder lacks symbols."""
    shortest, order = times[-1] - times[0], np.array(ids, np.uint32)
    for first in range(len(ids)):
        graph = Graph(code_for(DEFAULT, symbols), True)
        graph.add(order[:first])
        if not graph.complete:
            last = len(ids) - graph.add(order[first:][::-1].copy())
            shortest = min(shortest, times[last] - times[first])
    return shortest


def burst(percent: int, feed: Feed) -> str:
    """The median over blocks, from the kernel's time of arrival for each packet of a link with no loss."""
    blocks = defaultdict(list)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as tap, ThreadPoolExecutor() as threads:
        tap.bind((HOST, PORT))
        membership = socket.inet_aton(HOST) + socket.inet_aton("127.0.0.1")
        tap.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        tap.settimeout(30)
        command = [*RIPPLECAST, "send", "-", "--max-loss", f"{percent}%", *_FLAGS]
        with started(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as sender:
            tap.recv(2048)
            tap.settimeout(0.5)
            threads.submit(write_feed, feed._replace(count=int(1.2 / feed.interval)), sender.stdin)
            with suppress(TimeoutError):
                while True:
                    datagram, [(_, _, stamp)], _, _ = tap.recvmsg(2048, 64)
                    _, kind, _, _, block, symbols, symbol_id, _, _ = msgpack.unpackb(datagram)
                    seconds, nanoseconds = struct.unpack("ll", stamp)
                    if kind == Kind.STREAM_SYMBOL:
                        blocks[block, symbols].append((seconds + nanoseconds / 1e9, symbol_id))
    bursts = [
        shortest_fatal_burst(symbols, *zip(*rows, strict=True)) for (_, symbols), rows in blocks.items()
    ]
    return f"{np.median(bursts) * 1000:.1f}"


def repair_check() -> None:
    """The sum beside the real decoder, with so little repair that failures can be counted."""
    chance, trials = np.random.default_rng(0), 1_000_000
    heading("K", "Loss", "n", "The sum", f"Failures in {trials:,} blocks")
    for symbols, loss, target in ((16, 0.1, 1e-3), (16, 0.1, 1e-5), (64, 0.2, 1e-3), (64, 0.2, 1e-5)):
        sent = next(sent for sent in count(symbols) if failure_bound(symbols, sent, loss) < target)
        failures = 0
        for start in chance.integers(1 << 32, size=trials, dtype=np.uint32):
            graph = Graph(code_for(DEFAULT, symbols), True)
            graph.add(np.flatnonzero(chance.random(sent) >= loss).astype(np.uint32) + start)
            failures += not graph.complete
        row(symbols, f"{loss:.0%}", sent, f"{failure_bound(symbols, sent, loss):.1e}", failures)


def lose(percent: int) -> None:
    rule = f"udp dport {PORT} numgen random mod 100 < {percent} drop" if percent else ""
    chain = f"chain input {{ type filter hook input priority 0; {rule}\n}}"
    rules = f"table inet streams\ndelete table inet streams\ntable inet streams {{\n{chain}\n}}\n"
    subprocess.run(["nft", "-f", "-"], input=rules, text=True, check=True)


def _measure() -> None:
    # With one segment to a send, each packet is dropped or kept by itself.
    subprocess.run(["ip", "link", "set", "lo", "up", "multicast", "on", "gso_max_segs", "1"], check=True)
    rows = [["`cat`", delay(plain_pipe, LINES), delay(plain_pipe, VIDEO), "", throughput(plain_pipe), "", ""]]
    for percent in LOSSES:
        lose(0)
        bursts = [burst(percent, feed) for feed in (LINES, VIDEO)]
        lose(percent)
        delays = [delay(partial(multicast, percent), feed) for feed in (LINES, VIDEO)]
        speeds = [throughput(partial(multicast, percent, rate)) for rate in ("100M", "1G")]
        rows.append([f"{percent} % loss", *delays, *speeds, *bursts])
    head = [
        "Link", "Line delay, ms", "Video delay, ms", "Mbit/s at `--rate 100M`", "Mbit/s at `--rate 1G`",
        "Line burst, ms", "Video burst, ms",
    ]  # fmt: skip
    print(table(head, *rows))
    repair_check()


def main() -> None:
    if missing := [tool for tool in ("unshare", "ip", "nft") if not which(tool)]:
        sys.exit(f"this benchmark needs {', '.join(missing)}")
    as_root = ["--map-root-user"] if os.geteuid() else []
    inside = "from benchmarks.streams import _measure; _measure()"
    os.execvp("unshare", ["unshare", "--net", *as_root, sys.executable, "-c", inside])


if __name__ == "__main__":
    main()
