"""A block's shape: the sizes of its two outer codes, and Phi and Psi as an integer table."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self


class Degree(NamedTuple):
    """A line of the degree table. A symbol takes the first line whose `below` is above its 32-bit draw."""

    below: int
    degree: int
    annotated: bool


@dataclass(frozen=True)
class Shape:
    """All that the encoder and the decoder must agree on. The names are the paper's."""

    k: int
    n: int
    k_a: int
    n_a: int
    weight: int
    weight_a: int
    degrees: tuple[Degree, ...]
    avoids_twins: bool = False  # intermediate sources with the very same checks, which make an error floor

    @property
    def symbols(self) -> int:
        """K, the block's size."""
        return self.k + self.k_a

    @classmethod
    def build(
        cls,
        *,
        k: int,
        checks: int,
        weight: int,
        k_a: int = 0,
        checks_a: int = 0,
        weight_a: int = 0,
        phi: Mapping[int, int],
        psi: Mapping[int, int],
    ) -> Self:
        """Fits integer weights for Phi and Psi, on any common scale, to a block of k + k_a symbols.

        A degree above n wraps round: clipping would give a tiny block the same row again and again.
        """
        n = k + checks
        shares: Counter[tuple[int, bool]] = Counter()
        for table, annotated in ((phi, False), (psi, k_a > 0)):
            for degree, share in table.items():
                shares[(degree - 1) % n + 1, annotated] += share
        total, running, degrees = shares.total(), 0, []
        for (degree, annotated), share in sorted((+shares).items()):
            running += share
            degrees.append(Degree((running << 32) // total, degree, annotated))
        return cls(k, n, k_a, k_a + checks_a, min(weight, checks), min(weight_a, checks_a), tuple(degrees))


@dataclass(frozen=True)
class Design:
    """A code made for blocks of `symbols` symbols, which is scaled in proportion for other sizes."""

    symbols: int
    checks: int
    weight: int
    k_a: int
    checks_a: int
    weight_a: int
    phi: Mapping[int, int]
    psi: Mapping[int, int]

    def shape(self, size: int) -> Shape:
        k_a = size * self.k_a // self.symbols
        k = size - k_a
        return Shape.build(
            k=k,
            checks=-(-k * self.checks // (self.symbols - self.k_a)),
            weight=self.weight,
            k_a=k_a,
            checks_a=k_a and k_a * self.checks_a // self.k_a,
            weight_a=self.weight_a,
            phi=self.phi,
            psi=self.psi,
        )
