"""Who is sending, and which manifest each of them has on air."""

import random
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ripplecast.client.intake import Cause, Intake
from ripplecast.protocol.errors import PeerError
from ripplecast.protocol.manifest import Manifest
from ripplecast.protocol.messages import Announcement, UntrustedError, unwrap
from ripplecast.protocol.objects import ObjectInfo
from ripplecast.protocol.packets import Packets
from ripplecast.transport.link import SocketAddress

if TYPE_CHECKING:
    from ripplecast.protocol.sealing import TrustedKeys

MAX_OFFERS = 64
MAX_OFFERED_ENTRIES = 2_000_000
MAX_STRANGERS = 4096  # senders whose manifest has not come yet
_LOOKED_AT_IN_A_BATCH = 256
_PARSED_IN_A_BATCH = 16
_SILENT_SECONDS = 5.0


@dataclass(frozen=True)
class Offer:
    """A manifest as one sender announced it."""

    announcement: Announcement
    info: ObjectInfo
    manifest: Manifest


@dataclass(eq=False)
class Peer:
    raw: bytes
    latest: Announcement
    info: ObjectInfo  # of the latest manifest
    address: SocketAddress
    counter: int
    heard: float
    times_heard: int = 0
    offer: Offer | None = None  # stays until the latest manifest has come

    @property
    def is_live(self) -> bool:
        return time.monotonic() - self.heard < _SILENT_SECONDS

    @property
    def is_behind(self) -> bool:
        return self.offer is None or self.offer.announcement != self.latest


class Offers:
    def __init__(self, intake: Intake, trusted: "TrustedKeys | None") -> None:
        self._intake, self._trusted = intake, trusted
        self.peers: dict[int, Peer] = {}  # those with an offer
        self._strangers: dict[int, Peer] = {}  # the longest silent first
        self._refused: dict[int, None] = {}
        self.refusal: Cause | None = None
        self.news = False  # there is a manifest to fetch
        self.changed = False  # the set of offers is another
        self._symbols_sent = self._symbols_heard = self.symbols = 0

    @property
    def loss(self) -> float:
        """From the count of symbols sent that each announcement carries."""
        return max(0.0, 1 - self._symbols_heard / self._symbols_sent) if self._symbols_sent else 0.0

    def hear(self, packets: Packets) -> None:
        """Spends bounded time on a batch, whatever is in it."""
        indices = list(range(len(packets)))
        if len(indices) > _PARSED_IN_A_BATCH:
            indices = random.sample(indices, min(len(indices), _LOOKED_AT_IN_A_BATCH))
        self._intake.drop("flood", len(packets) - len(indices))
        parses_left = _PARSED_IN_A_BATCH
        for index in indices:
            sender, raw = int(packets.headers["object_id"][index]), packets.payload(index)
            counter = int(packets.headers["symbol_id"][index])
            peer = self.peers.get(sender) or self._strangers.get(sender)
            if peer is None or peer.raw != raw:
                if (parses_left := parses_left - 1) < 0:
                    self._intake.drop("flood")
                    continue
                peer = self._read(sender, raw, peer, self._intake.source_of(packets, index), counter)
            if peer:
                self._note_heard(sender, peer, counter)

    def _note_heard(self, sender: int, peer: Peer, counter: int) -> None:
        if (sent := (counter - peer.counter) % (1 << 32)) < 1 << 31:
            self._symbols_sent += sent
            self._symbols_heard = self.symbols
            peer.counter = counter
        peer.heard, peer.times_heard = time.monotonic(), peer.times_heard + 1
        if peer.offer is None:
            self._strangers[sender] = self._strangers.pop(sender, peer)
            if len(self._strangers) > MAX_STRANGERS:
                del self._strangers[next(iter(self._strangers))]

    def _read(
        self, sender: int, raw: bytes, peer: Peer | None, address: SocketAddress, counter: int
    ) -> Peer | None:
        try:
            latest = unwrap(Announcement, "announcement", raw, self._trusted)
            info = latest.manifest
            info.check()
            if latest.sender != sender:
                raise PeerError("it names another sender")
        except PeerError as error:
            code = "untrusted" if isinstance(error, UntrustedError) else "malformed"
            self._intake.drop(code)
            self.refusal = Cause(code, f"refused what {address[0]} announces: {error}", refusal=True)
            self._intake.notices.say(code, self.refusal.message)
            return None
        if peer is None:
            peer = Peer(raw, latest, info, address, counter, time.monotonic())
        elif latest.issued <= peer.latest.issued:
            self._intake.drop("outdated")
            return None
        peer.raw, peer.latest, peer.info, peer.address = raw, latest, info, address
        self.news = True
        return peer

    def behind(self) -> list[Peer]:
        """The senders whose latest manifest is still to fetch, the best known first."""
        everyone = (*self.peers.values(), *self._strangers.values())
        peers = [peer for peer in everyone if peer.is_behind and peer.info.id not in self._refused]
        return sorted(peers, key=lambda peer: (not peer.is_live, -min(peer.times_heard, 8)))

    def adopt_known(self) -> None:
        """A mirror, or a sender that has restarted, announces a manifest that is here already."""
        known = {peer.offer.info: peer.offer.manifest for peer in self.peers.values() if peer.offer}
        for info in {peer.info for peer in self.behind()} & known.keys():
            self.adopt(info, known[info])

    def adopt(self, info: ObjectInfo, manifest: Manifest) -> None:
        """Gives the manifest to every sender that announces it. The whole hash must match."""
        for peer in self.behind():
            if peer.info == info:
                peer.offer = Offer(peer.latest, info, manifest)
                self._strangers.pop(peer.latest.sender, None)
                self.peers[peer.latest.sender] = peer
                self.changed = True
        while len(self.peers) > MAX_OFFERS or self._entries() > MAX_OFFERED_ENTRIES:
            self.forget(min(self.peers.values(), key=lambda peer: (peer.is_live, peer.times_heard)))

    def _entries(self) -> int:
        offers = (peer.offer for peer in self.peers.values() if peer.offer)
        return sum({offer.info.id: len(offer.manifest.entries) for offer in offers}.values())

    def forget(self, peer: Peer) -> None:
        self.peers.pop(peer.latest.sender, None)
        self.changed = True

    def refuse(self, manifest_id: int, error: PeerError) -> None:
        self._refused[manifest_id] = None
        if len(self._refused) > MAX_STRANGERS:
            del self._refused[next(iter(self._refused))]
        self.refusal = Cause("refused", f"refused a manifest: {error}", refusal=True)
        self._intake.notices.say("refused", self.refusal.message, most=5)

    def settled_manifests(self) -> set[int]:
        """The manifests whose symbols are of no more use."""
        return {peer.offer.info.id for peer in self.peers.values() if peer.offer} | self._refused.keys()
