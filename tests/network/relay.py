"""relay.py FAULT FROM TO: copies one group to another, and harms a fifth of the datagrams on the way."""

import json
import random
import socket
import sys

PORT = 7777
SHARE = 0.2
chance = random.Random(0)
held = []


def duplicate(datagram):
    return [datagram, datagram]


def reorder(datagram):
    """Swaps it for one of up to 100 that were held back."""
    held.append(datagram)
    return [held.pop(chance.randrange(100))] if len(held) > 100 else []


def corrupt(datagram):
    """Sent anew, so that UDP's own checksum is right."""
    damaged = bytearray(datagram)
    damaged[chance.randrange(len(damaged))] ^= 1 << chance.randrange(8)
    return [damaged]


def main(fault, source, destination):
    harm = {"duplicate": duplicate, "reorder": reorder, "corrupt": corrupt}[fault]
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
    sock.bind((source, PORT))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(source) + bytes(4))
    out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    print(json.dumps({"event": "joined"}), flush=True)
    sock.settimeout(60)
    for number in range(1, 100_000):
        datagram = sock.recv(65536)
        for each in harm(datagram) if chance.random() < SHARE else [datagram]:
            out.sendto(each, (destination, PORT))
        if number % 1000 == 0:
            print(json.dumps({"event": "progress", "held": len(held)}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
