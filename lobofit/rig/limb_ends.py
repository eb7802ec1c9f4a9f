"""Where each hand and foot begins and ends, measured on the skin: riggers put wrists and ankles centimetres away."""

import numpy as np

from lobofit.backend.arrays import Array, blend, norm, unit
from lobofit.constants.body import BodyParts, LimbEnds
from lobofit.mesh.topology import sample_surface
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import LOWER_LIMBS, ROLES


def limb_ends(vertices: Array, faces: Array, weights: Array, skeleton: Skeleton) -> Array:
    """(4, 2) for each of LOWER_LIMBS, where it flares into its hand or foot, and where its skin ends.

    Both are metres past the wrist or ankle, along the forearm or shin, in standard space. `weights` is (V, R).
    """
    ends = np.tile([0, LimbEnds.MIN_LENGTH], (len(LOWER_LIMBS), 1))
    for k, limb in enumerate(LOWER_LIMBS):
        roles = [ROLES.index(role) for role in limb]
        limb_faces = faces[weights[:, roles].sum(1)[faces].mean(1) > BodyParts.MAJORITY]
        if not len(limb_faces):
            continue
        joint = skeleton.at(limb[1])
        bone = joint - skeleton.at(limb[0])
        corners, barycentrics = sample_surface(vertices, limb_faces, LimbEnds.SAMPLES)
        offsets = blend(vertices, corners, barycentrics) - joint
        along = offsets @ unit(bone)
        earliest = -LimbEnds.SEARCH_BEFORE * float(norm(bone))
        start = _find_flare(along, norm(offsets - along[:, None] * unit(bone)), earliest)
        if start is None:  # a mitten or a hoof: go by its skin weights
            past_joint = blend(weights[:, roles[1:]], corners, barycentrics).sum(1) > BodyParts.MAJORITY
            start = float(np.quantile(along[past_joint], LimbEnds.BLUNT_QUANTILE)) if past_joint.any() else 0.0
        start = max(start, earliest)
        ends[k] = start, max(along.max(), start + LimbEnds.MIN_LENGTH)
    return ends


def _find_flare(along: Array, radii: Array, start: float) -> float | None:
    """The first position past `start` at which a limb is FLARE times as wide as its narrowest slice so far, if any.

    `along` and `radii` are (N,), the cylindrical coordinates of points on its skin.
    """
    slices = np.arange(start, LimbEnds.SEARCH_AFTER * along.max(), LimbEnds.SLICE)
    widths = np.where(np.abs(along - slices[:, None]) < LimbEnds.SLICE, radii, 0).max(1, initial=0)
    slices = slices[widths > 0]
    widths = widths[widths > 0]
    ratios = widths / np.minimum.accumulate(widths)
    if not (ratios > LimbEnds.FLARE).any():
        return None
    first = (ratios > LimbEnds.FLARE).argmax()
    return float(np.interp(LimbEnds.FLARE, ratios[first - 1 : first + 1], slices[first - 1 : first + 1]))
