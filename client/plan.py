"""Works out, from the offers and what is on disk, which objects to fetch. Runs in the storing thread."""

import os
import shutil
from collections import defaultdict
from dataclasses import dataclass, field

from ripplecast.client.assembly import Assembly
from ripplecast.client.ledger import Ledger
from ripplecast.client.offers import Offer
from ripplecast.client.patterns import select
from ripplecast.client.spool import Spool
from ripplecast.client.state import State
from ripplecast.client.store import Store
from ripplecast.protocol.errors import LocalError
from ripplecast.protocol.manifest import Entry
from ripplecast.protocol.objects import ObjectInfo
from ripplecast.protocol.text import byte_size, printable

_Wanted = tuple[Entry, ObjectInfo | None]


@dataclass
class Plan:
    wanted: set[int] = field(default_factory=set)
    opened: list[Assembly] = field(default_factory=list)  # those of the wanted that are new
    unwanted: set[int] = field(default_factory=set)
    served: set[int] = field(default_factory=set)  # senders whose content this receiver takes
    matched: set[str] = field(default_factory=set)
    outdated: list[bytes] = field(default_factory=list)  # names refused as replays
    contested: list[bytes] = field(default_factory=list)  # names with different content from two senders
    stored: list[Entry] = field(default_factory=list)  # empty files
    selected: int = 0
    unchanged: int = 0
    files: int = 0
    size: int = 0


def _top(path: bytes) -> bytes:
    return path.partition(b"/")[0]


class Planner:
    def __init__(self, state: State, store: Store, patterns: tuple[str, ...], ledger: Ledger | None) -> None:
        self._state, self._store, self._patterns, self._ledger = state, store, patterns, ledger
        self._files: dict[int, list[Entry]] = {}  # still to store, by object
        self._folders: list[Entry] = []

    def plan(self, offers: list[Offer], in_flight: set[int]) -> Plan:
        """Each top-level name is taken from the first of `offers` that has it."""
        plan = Plan(unwanted={info.id for offer in offers for info in offer.manifest.objects})
        chosen = self._choose(offers, plan)
        self._store.begin({entry.path for entry, _ in chosen})
        missing = [(entry, info) for entry, info in chosen if self._store.is_missing(entry, info)]
        self._folders = [entry for entry, _ in chosen if entry.kind == "folder"]
        self._files = defaultdict(list)
        spools: dict[int, Spool] = {}
        for entry, info in missing:
            if info:
                self._files[info.id].append(entry)
                spools[info.id] = spools.get(info.id) or Spool(self._state.path, info)
        self._check_space(missing, spools)
        for entry, _ in missing:
            if entry.kind != "file":
                self._store.make_folder_or_link(entry)
        plan.stored = self._store.put([e for e, info in missing if e.kind == "file" and not info], None)
        plan.opened = [Assembly(spool) for key, spool in spools.items() if key not in in_flight]
        plan.wanted = set(spools)
        plan.selected = len(chosen)
        plan.files = sum(entry.kind == "file" for entry, _ in missing)
        plan.size = sum(entry.size for entry, _ in missing)
        present = (e for e, _ in chosen if e.kind == "file" and e.path not in self._store.refused)
        plan.unchanged = sum(1 for _ in present) - plan.files
        return plan

    def _choose(self, offers: list[Offer], plan: Plan) -> list[_Wanted]:
        chosen: list[_Wanted] = []
        owners: dict[bytes, Offer] = {}
        for offer in offers:
            entries, matched = select(offer.manifest.entries, self._patterns)
            taken = set()
            for name in {_top(entry.path) for entry in entries}:
                if name in owners:
                    if owners[name].manifest.objects == offer.manifest.objects:
                        plan.served.add(offer.announcement.sender)  # a mirror
                    else:
                        plan.contested.append(name)
                elif self._ledger and not self._ledger.admits(name, offer.announcement):
                    plan.outdated.append(name)
                else:
                    owners[name] = offer
                    taken.add(name)
            if taken:
                plan.served.add(offer.announcement.sender)
                plan.matched |= matched
                objects = offer.manifest.objects
                chosen += [
                    (e, objects[e.source] if e.size else None) for e in entries if _top(e.path) in taken
                ]
        if self._ledger:
            self._ledger.save()
        return chosen

    def _check_space(self, missing: list[_Wanted], spools: dict[int, Spool]) -> None:
        """A file that is a whole object needs no room beyond its spool. A pack goes once it is unpacked."""
        unit = os.statvfs(self._state.path).f_frsize or 4096
        needed = sum(spool.space_needed() for spool in spools.values())
        needed += unit * sum(entry.kind == "folder" for entry, _ in missing)
        largest = 0
        for key, spool in spools.items():
            files = self._files[key]
            needed += max(sum(-(-entry.size // unit) * unit for entry in files) - spool.info.size, 0)
            largest = max(
                largest, spool.info.span(0).size if files[-1].size == spool.info.size else spool.info.size
            )
        needed += min(2 * largest, sum(spool.info.size for spool in spools.values()))  # journals and drafts
        if needed > (free := shutil.disk_usage(self._state.path).free):
            raise LocalError(
                f"too little disk space in {printable(str(self._state.out))}: "
                f"{byte_size(needed)} more is needed and {byte_size(free)} is free"
            )

    def put(self, spool: Spool) -> list[Entry]:
        """Stores the files of a verified object, and removes its spool."""
        stored = self._store.put(self._files.pop(spool.info.id, []), spool)
        spool.remove()
        return stored

    def settle(self) -> dict[bytes, str]:
        """Called when nothing is left to fetch. Returns the paths that were not stored, and why."""
        self._store.stamp_folders(self._folders)
        return self.refused()

    def refused(self) -> dict[bytes, str]:
        return dict(self._store.refused)
