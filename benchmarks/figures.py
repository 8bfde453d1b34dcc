"""Medians, spreads and tables."""

from collections.abc import Iterable, Sequence
from statistics import median


def spread(values: Iterable[float], digits: int = 0) -> str:
    """The median, then the least and the most."""
    ordered = sorted(values)
    return f"{median(ordered):,.{digits}f} ({ordered[0]:,.{digits}f} to {ordered[-1]:,.{digits}f})"


def ratio(ours: Iterable[float], theirs: Iterable[float]) -> str:
    """Run by run, so that it holds when the machine's speed drifts."""
    return spread((a / b for a, b in zip(ours, theirs, strict=True)), 1)


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |\n"


def table(head: Sequence[str], *body: Sequence[object]) -> str:
    return _line(head) + "|---" * len(head) + "|\n" + "".join(map(_line, body))


def heading(*cells: str) -> None:
    print(table(cells), end="", flush=True)


def row(*cells: object) -> None:
    print(_line(cells), end="", flush=True)
