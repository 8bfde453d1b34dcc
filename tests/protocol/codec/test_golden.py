"""The code of format version 1. Released senders and receivers depend on these, so none may ever change."""

import pytest
from blake3 import blake3

import ripplecast
from ripplecast.protocol.codec.profiles import PROFILES

IDS = [0, 1, 2, 1000, 2**31, 2**32 - 1]
SIZES = [*range(1, 1100), *range(1100, 65_536, 61), 11_999, 12_000, 16_383, 16_384, 65_320, 2**18]


def symbols(profile, size, ids):
    data = blake3(b"golden").digest(4 * size - 1)
    return ripplecast.Encoder(data, symbol_size=4, profile=profile).symbols(ids).tobytes()


def shapes_digest(profile):
    hasher = blake3()
    for shape in map(PROFILES[profile].shape, SIZES):
        sizes = (shape.k, shape.n, shape.k_a, shape.n_a, shape.weight, shape.weight_a)
        for number in (*sizes, *(field for line in shape.degrees for field in line)):
            hasher.update(int(number).to_bytes(8))
    return hasher.hexdigest(16)


@pytest.mark.parametrize(
    ("profile", "number", "digest"),
    [
        ("default", 0, "7a1eaa78636ab20c47f54b86d4d48746"),
        ("paper", 1, "8cc18780345a069f2ae1403487411192"),
        ("raptor", 2, "f5c3842b688e6c378862e1a2b2aaab72"),
        ("linear", 3, "e79732baea01786a22f830449a8f2b50"),
    ],
)
def test_the_shapes(profile, number, digest):
    assert (PROFILES[profile].number, shapes_digest(profile)) == (number, digest)


@pytest.mark.parametrize(
    ("profile", "size", "first", "digest"),
    [
        ("default", 1, "68ca9b0068ca9b0068ca9b0068ca9b0068ca9b0068ca9b00", "30b291018d42fcc5"),
        ("default", 2, "7f0ce5af7f0ce5af7f0ce5af7f0ce5af7f0ce5af68ca9baf", "8d844742e0776218"),
        ("default", 32, "7a9d8d4b75be6fe3891699a727b7fa178bd04c84d9eba84e", "68fb391949a8d5b4"),
        ("default", 100, "4f532a618ba81eea7f2597c8d406c1e08939173647ccd97a", "831d45bf6d0c9f0f"),
        ("default", 710, "b35ba4d2052633200c8cd3ab346f51ddf0a2232a37d9838d", "f9a71cb879c075af"),
        ("default", 2048, "49947e5bce72c9c7c1e6f5d11f65f046d15156824a86af1f", "09a08b7c50bd2506"),
        ("default", 8192, "80791de311ad4262ba24899d47ff24e30076bd3fff834e83", "68967d7ead46d319"),
        ("paper", 1000, "ac9f16265979971f9b6c7541d87280fcba30390155f16394", "78e745ace071e710"),
        ("paper", 65320, "7b8216fc111170403395b146775145f548a0331133a36bbf", "09c2370ace6afdeb"),
        ("raptor", 1000, "93dda041a73a9e8708acf883a08e1997866cf0e6d81c9fb0", "6b7b67afde10ebed"),
        ("raptor", 65320, "ed41a473d0ac57b2c3956ce03f81daef1022c092cc470cae", "48afc69b0cd84967"),
        ("linear", 1000, "c7e34fa7ddabce34b034b0f26c368009d72ad40449781323", "540bd045c44027e3"),
        ("linear", 65320, "03a472355e3dae9b7cf3755e0a5853342b05d1f8cb959e6d", "a2eb8720f28f3dc3"),
    ],
)
def test_the_symbols(profile, size, first, digest):
    assert symbols(profile, size, IDS).hex() == first
    assert blake3(symbols(profile, size, range(5000))).hexdigest(8) == digest


@pytest.mark.parametrize("profile", PROFILES)
def test_only_large_default_blocks_avoid_twins(profile):
    avoiding = [size for size in SIZES if PROFILES[profile].shape(size).avoids_twins]
    assert avoiding == [size for size in SIZES if profile == "default" and size > 1024]
