"""LoBoMap Blending, as in the paper: each vertex is a weighted blend of its coordinates in every bone's frame.

For bone b with head h, length l and frame F, a point x has the local coordinates p = Fᵀ(x - h) / l.
"""

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.rig.bones import Bones, frames


def to_local(points: Array, bones: Bones) -> Array:
    """(N, B, 3) the local coordinates of (N, 3) points in each bone's frame, in lengths of that bone."""
    return np.einsum("nbi,bij->nbj", points[:, None] - bones.heads, frames(bones) / bones.lengths[:, None, None])


def from_local(local: Array, weights: Array, bones: Bones) -> Array:
    """(N, 3) the points x = Σ w (h + l F p), summed over the bones with (N, B) weights w. It inverts `to_local`."""
    scaled_frames = frames(bones) * bones.lengths[:, None, None]
    return weights @ bones.heads + np.einsum("nbj,bij->ni", weights[..., None] * local, scaled_frames, optimize=True)


def transfer(points: Array, weights: Array, source: Bones, target: Bones) -> Array:
    """(N, 3) the paper's initialisation: local coordinates on the source's bones, evaluated on the target's."""
    return from_local(to_local(points, source), weights, target)
