"""A rest pose for a body that is known only in motion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.animation import BodyCache
from lobofit.model.avatar import Avatar
from lobofit.model.space import nearest_rotation
from lobofit.rig.skinning import unskin
from lobofit.rig.tracking import BoneTracker


def mean_shape(frames: Sequence[Array], areas: Array) -> Array:
    """(V, 3) the mean of some frames, by generalised Procrustes analysis with (V,) weights. It lies near the first."""
    weights = areas / areas.sum()
    centred = np.array([points - weights @ points for points in frames])
    mean = centred[0]
    for _ in range(BodyCache.ALIGNMENTS):
        rotations = nearest_rotation((weights[:, None] * mean).T @ centred)
        mean = (centred @ rotations.mT).mean(0)
    return mean + weights @ frames[0]


def unposed(mean: Avatar, frames: Sequence[Array]) -> Avatar:
    """A rigged `mean_shape` with its limbs' girth restored: the mean of the (V, 3) frames, each skinned back to it."""
    tracker = BoneTracker(mean)
    to_rest = np.linalg.inv(mean.skeleton.transforms)
    shapes = [unskin(points, mean.weights, tracker.pose(points).transforms @ to_rest) for points in frames]
    return replace(mean, vertices=np.mean(shapes, axis=0))
