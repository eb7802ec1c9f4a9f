"""Train, validation and test splits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from manifests.schema import digest

SPLITS = ("train", "validation", "test")


def split_of(row: Mapping[str, Any], by: str, shares: Sequence[float] = (0.8, 0.1, 0.1), seed: int = 0) -> str:
    """By a hash of the garment's or avatar's content alone.

    So a row keeps its split as the run grows, and one file under two names cannot land on both sides.
    """
    return hashed_split(row[f"{by}_hash"] or row[by], shares, seed)


def hashed_split(key: str, shares: Sequence[float], seed: int) -> str:
    position = int(digest(key, seed), 16) / 2**64
    return SPLITS[min(int(np.searchsorted(np.cumsum(shares) / sum(shares), position, "right")), len(SPLITS) - 1)]
