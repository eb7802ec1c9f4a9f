"""LoBoMap Blending: a garment as a blend of its coordinates in every bone's frame."""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.rig.bones import Bones, frames


def to_local(points: Array, bones: Bones) -> Array:
    """(N, B, 3) coordinates in each bone's frame, in lengths of that bone."""
    return np.einsum("nbi,bij->nbj", points[:, None] - bones.heads, frames(bones) / bones.lengths[:, None, None])


def from_local(local: Array, weights: Array, bones: Bones) -> Array:
    """(N, 3): the inverse of `to_local`, blended by (N, B) weights."""
    spans = frames(bones) * bones.lengths[:, None, None]
    return weights @ bones.heads + np.einsum("nbj,bij->ni", weights[..., None] * local, spans, optimize=True)


def transfer(points: Array, weights: Array, source: Bones, target: Bones) -> Array:
    """The paper's initialisation: the source's local coordinates, read on the target's bones."""
    return from_local(to_local(points, source), weights, target)
