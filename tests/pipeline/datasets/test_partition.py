"""Sharing pieces among splits."""

import random
from collections import Counter
from itertools import product

import pytest

from manifests.splits import SPLITS, hashed_split
from pipeline.datasets.partition import split_pieces


def wardrobe(*sizes, prefix=""):
    return list(product(*([f"{prefix}{layer}.{k}" for k in range(size)] for layer, size in enumerate(sizes))))


def kept(outfits, shares, seed=0):
    """How many outfits are whole in each split."""
    splits = split_pieces(outfits, shares, seed)
    homes = [{splits[piece] for piece in outfit} for outfit in outfits]
    counts = Counter(home.pop() for home in homes if len(home) == 1)
    return [counts[split] for split in SPLITS]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("outfits", "shares", "expected"),
    [
        (wardrobe(3, 3), (0.8, 0.1, 0.1), [1, 1, 1]),
        (wardrobe(4, 4), (1, 0, 1), [4, 0, 4]),
        (wardrobe(10, 10), (0.8, 0.1, 0.1), [64, 1, 1]),
        (wardrobe(5, 5, 5), (0.6, 0.2, 0.2), [27, 1, 1]),
        (wardrobe(2, 5), (0.8, 0.1, 0.1), [4, 0, 1]),
        (wardrobe(1, 5), (0.8, 0.1, 0.1), [5, 0, 0]),
        (wardrobe(3, 3), (0, 1, 0), [0, 9, 0]),
        (wardrobe(3, 3) + wardrobe(3, 3, prefix="b"), (1, 0, 1), [9, 0, 9]),
        (wardrobe(3), (0.8, 0.1, 0.1), [1, 1, 1]),
        (wardrobe(2), (0.8, 0.1, 0.1), [1, 0, 1]),
        ([("a", "b"), ("b", "c"), ("c", "d")], (1, 0, 1), [1, 0, 1]),
    ],
)
def test_splits_are_filled_with_the_least_loss(outfits, shares, expected, seed):
    assert kept(outfits, shares, seed) == expected


def test_separate_wardrobes_of_unequal_sizes_lose_nothing():
    outfits = [outfit for k, size in enumerate([2, 3, 3, 4, 2, 3]) for outfit in wardrobe(size, 3, prefix=f"{k}:")]
    counts = kept(outfits, (0.6, 0.2, 0.2))
    assert sum(counts) == len(outfits) and all(counts)


def test_a_sample_of_a_library_loses_fewer_than_by_chance():
    outfits = random.Random(0).sample(wardrobe(100, 100), 400)
    counts = kept(outfits, (0.8, 0.1, 0.1))
    assert sum(counts) > 1.15 * 0.66 * 400 and min(counts) > 2 * 0.01 * 400


def test_garments_that_share_nothing_keep_the_split_of_their_hash():
    splits = split_pieces([*wardrobe(60), *wardrobe(3, 3, prefix="b")], (0.8, 0.1, 0.1), 4)
    assert all(splits[piece] == hashed_split(piece, (0.8, 0.1, 0.1), 4) for (piece,) in wardrobe(60))
