"""The named codes: for each, the shape of a block of K symbols. Integers only, since this is wire format."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import comb, isqrt

from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.shape import Shape

MAX_BLOCK_SYMBOLS = 1 << 18

# Table I of the paper, in millionths.
PAPER_PHI = {
    1: 7969, 2: 478570, 3: 161220, 4: 72646, 5: 82558, 8: 56058, 9: 37229, 19: 55590, 65: 25023, 66: 3135,
}  # fmt: skip
PAPER_PSI = {2: 15000, 3: 5000}


@dataclass(frozen=True)
class Profile:
    name: str
    number: int  # on the wire
    inactivation: bool
    block_symbols: int  # the largest K that a sender cuts
    shape: Callable[[int], Shape]


def _default(size: int) -> Shape:
    k_a = 0 if size == 1 else max(1, isqrt(size) // 2)
    k = size - k_a
    checks = 0 if size == 1 else 12 * size // 1000 + 2 * isqrt(size)
    if size <= 40:
        phi = psi = {degree: comb(k + checks, degree) for degree in range(1, k + checks + 1)}
    else:
        soliton = {degree: 10**6 // (degree * (degree - 1)) for degree in range(2, 30)} | {1: 5000, 30: 34483}
        psi = {degree: 3 * soliton[degree] // 10 for degree in (1, 2, 3)}
        phi = {degree: share - psi.get(degree, 0) for degree, share in soliton.items()}
    return Shape.build(k=k, checks=checks, weight=3, k_a=k_a, checks_a=3 * k_a, weight_a=5, phi=phi, psi=psi)


def _table_one(size: int, k_a: int) -> Shape:
    k = size - k_a
    checks = -(-k * 1016 // 64520)
    return Shape.build(
        k=k, checks=checks, weight=4, k_a=k_a, checks_a=3 * k_a, weight_a=4, phi=PAPER_PHI, psi=PAPER_PSI
    )


def _paper(size: int) -> Shape:
    return _table_one(size, k_a=size * 800 // 65320)


def _raptor(size: int) -> Shape:
    return _table_one(size, k_a=0)


PROFILES = {
    profile.name: profile
    for profile in (
        Profile("default", 0, inactivation=True, block_symbols=8192, shape=_default),
        Profile("paper", 1, inactivation=False, block_symbols=65320, shape=_paper),
        Profile("raptor", 2, inactivation=False, block_symbols=65320, shape=_raptor),
    )
}
PROFILES_BY_NUMBER = {profile.number: profile for profile in PROFILES.values()}
DEFAULT = PROFILES["default"]


def find_profile(name: str) -> Profile:
    if name not in PROFILES:
        raise ValueError(f"there is no profile {name!r}; choose one of {', '.join(PROFILES)}")
    return PROFILES[name]


@lru_cache(maxsize=16)
def code_for(profile: Profile, size: int) -> Code:
    """The code for a block of `size` symbols."""
    if not 1 <= size <= MAX_BLOCK_SYMBOLS:
        raise ValueError(f"a block holds 1 to {MAX_BLOCK_SYMBOLS:,} symbols, not {size:,}; split the data")
    return Code(profile.shape(size))
