"""The named codes: for each, the shape of a block of K symbols. Integers only, since this is wire format."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb, isqrt

from ripplecast.protocol.codec._native import Code
from ripplecast.protocol.codec.shape import Design, Shape

MAX_BLOCK_SYMBOLS = 1 << 18

Shares = dict[int, int]  # by degree, on any common scale

# Table I of the paper, in millionths. The paper gives the outer codes' sizes but not the codes.
PAPER = Design(
    symbols=65320, checks=1016, weight=4, k_a=800, checks_a=2400, weight_a=5,
    phi={
        1: 7969, 2: 478570, 3: 161220, 4: 72646, 5: 82558, 8: 56058, 9: 37229, 19: 55590, 65: 25023, 66: 3135,
    },
    psi={2: 15000, 3: 5000},
)  # fmt: skip

# What `ripplecast design --search` finds.
LINEAR = Design(
    symbols=65320, checks=1186, weight=3, k_a=33, checks_a=26, weight_a=5,
    phi={1: 1476, 2: 517084, 3: 118023, 4: 183395, 8: 42595, 10: 86280, 28: 26626, 32: 21538, 512: 268},
    psi={1: 895, 2: 1821},
)  # fmt: skip

# The block sizes at which `default` draws an outer code with a light codeword. More checks draw another.
SPARE_CHECKS = {
    35: 1, 55: 1, 130: 1, 144: 1, 525: 2, 528: 1, 532: 1, 540: 1, 541: 1, 558: 1, 559: 1, 567: 1, 570: 2,
    582: 1, 588: 1, 602: 1, 605: 2, 608: 2, 609: 1, 610: 1, 616: 1, 625: 1, 638: 1, 652: 1, 660: 1, 662: 1,
    679: 1, 682: 1, 687: 1, 704: 1, 706: 1, 709: 1, 710: 4, 730: 1, 738: 1, 740: 1, 751: 1, 756: 1, 765: 1,
    770: 1, 785: 1, 786: 1, 800: 1, 821: 1, 828: 1, 831: 3, 833: 1, 843: 1, 844: 1, 849: 1, 850: 1, 860: 1,
    868: 1, 876: 1, 883: 1, 885: 1, 892: 1, 904: 1, 910: 1, 912: 1, 916: 1, 920: 1, 921: 1, 928: 1, 948: 1,
    954: 1, 981: 1, 983: 1, 990: 1, 991: 1, 1009: 1, 1010: 2, 1014: 1,
}  # fmt: skip


@dataclass(frozen=True)
class Profile:
    name: str
    number: int  # on the wire
    inactivation: bool
    block_symbols: int  # the largest K that a sender cuts
    shape: Callable[[int], Shape]


def _soliton(size: int, *, twos: int, cut: int, annotated_tenths: int) -> tuple[Shares, Shares]:
    """Phi and Psi from the ideal soliton, with its tail piled on `cut` and part of degrees 1 to 3 annotated.

    Rows of degree 1 or 2 are the likeliest to be redundant, so there are fewer than the soliton has.
    """
    theta = {degree: 10**6 // (degree * (degree - 1)) for degree in range(3, cut)}
    theta |= {1: 100_000 // isqrt(size), 2: twos, cut: 10**6 // (cut - 1)}
    psi = {degree: annotated_tenths * theta[degree] // 10 for degree in (1, 2, 3)}
    return {degree: share - psi.get(degree, 0) for degree, share in theta.items()}, psi


def _default(size: int) -> Shape:
    """Live streams cut blocks of up to 1,024 symbols, which need a lower error floor than files do."""
    root, spare = isqrt(size), SPARE_CHECKS.get(size, 0)
    if size <= 32:
        # Uniformly random rows. The one A-variable is repeated, so a row holds it with probability 1/2.
        k_a, checks, weight = min(size - 1, 1), 0, 0
        phi = psi = {degree: comb(size - k_a, degree) for degree in range(1, size - k_a + 1)}
    elif size <= 512:
        k_a, checks, weight = root // 5, 2 * root + 20 + spare, 7
        phi, psi = _soliton(size, twos=430_000, cut=22, annotated_tenths=5)
    elif size <= 1024:
        k_a, checks, weight = root // 5, root + 56 + spare, 5
        phi, psi = _soliton(size, twos=430_000, cut=18, annotated_tenths=3)
    else:
        k_a, checks, weight = root // 2, size // 75 + root + 32, 4
        phi, psi = _soliton(size, twos=485_000, cut=22, annotated_tenths=3)
    shape = Shape.build(
        k=size - k_a, checks=checks, weight=weight, k_a=k_a, checks_a=k_a, weight_a=3, phi=phi, psi=psi
    )
    return replace(shape, avoids_twins=True) if size > 1024 else shape


def _paper(size: int) -> Shape:
    """Small blocks annotate more rows: 2 % of so few would often leave the A-variables unsolvable."""
    times = 1 if size >= 12_000 else 2 + 4000 // (size + 500)
    psi = {degree: times * share for degree, share in PAPER.psi.items()}
    phi = {degree: share - (times - 1) * PAPER.psi.get(degree, 0) for degree, share in PAPER.phi.items()}
    return replace(PAPER, phi=phi, psi=psi).shape(size)


def _raptor(size: int) -> Shape:
    """Omega = Phi + Psi, and an outer code of the same rate and weight."""
    return replace(PAPER, symbols=PAPER.symbols - PAPER.k_a, k_a=0).shape(size)


def _linear(size: int) -> Shape:
    """A ripple varies by about sqrt(K), so a smaller block needs more rows of degree 1 and more checks.

    The A-variables are too few to be scaled down. They stay as they are, or go once they would cost too much.
    """
    stretch = max(isqrt(256 * LINEAR.symbols // size) - 16, 0)
    k_a = LINEAR.k_a if size >= 16_384 else 0
    return Shape.build(
        k=size - k_a,
        checks=-(-size * (LINEAR.checks + 10 * stretch) // LINEAR.symbols),
        weight=LINEAR.weight,
        k_a=k_a,
        checks_a=k_a and LINEAR.checks_a,
        weight_a=LINEAR.weight_a,
        phi={**LINEAR.phi, 1: LINEAR.phi[1] + 150 * stretch},
        psi={degree: share * LINEAR.symbols // size for degree, share in LINEAR.psi.items() if k_a},
    )


PROFILES = {
    profile.name: profile
    for profile in (
        Profile("default", 0, inactivation=True, block_symbols=8192, shape=_default),
        Profile("paper", 1, inactivation=False, block_symbols=65320, shape=_paper),
        Profile("raptor", 2, inactivation=False, block_symbols=65320, shape=_raptor),
        Profile("linear", 3, inactivation=False, block_symbols=65320, shape=_linear),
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
