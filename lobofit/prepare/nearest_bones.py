"""Closest points on a skeleton's bones."""

from itertools import pairwise

import numpy as np

from lobofit.backend.arrays import Array, unit
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS
from lobofit.model.space import along_segments


def nearest_on_bones(points: Array, skeleton: Skeleton) -> tuple[Array, Array]:
    """For (N, 3) points: the (N, 3) closest points on the bones between roles, and those bones' unit axes."""
    bones = [bone for chain in CHAINS for bone in pairwise(role for role in chain if role in skeleton.roles)]
    heads, tails = np.array([[skeleton.at(role) for role in bone] for bone in bones]).swapaxes(0, 1)
    fractions, distances = along_segments(points, heads, tails)
    nearest = distances.argmin(1)
    axes = (tails - heads)[nearest]
    return heads[nearest] + fractions[np.arange(len(points)), nearest].clip(0, 1)[:, None] * axes, unit(axes)
