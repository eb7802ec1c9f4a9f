"""Where a limb's hand or foot begins and ends, by its skin. Riggers put wrists and ankles centimetres away."""

import numpy as np

from lobofit.backend.arrays import Array, blend, norm, unit
from lobofit.mesh.topology import scattered_points
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import LOWER_LIMBS, ROLES

_SAMPLES = 4000
_SLICE = 0.005  # metres, on a body of human size
_FLARE = 1.3  # times the narrowest radius so far: a thumb, a heel or an instep
_BEFORE, _AFTER = 0.4, 0.4  # of the forearm or shin, and of the hand or foot, within which that is looked for
_BLUNT = 0.1  # a mitten or a hoof does not flare, and begins past this share of its skin
_SHORTEST = 0.01  # metres of a hand or foot


def limb_ends(vertices: Array, faces: Array, weights: Array, skeleton: Skeleton) -> Array:
    """(4, 2) metres past the joint along each forearm and shin: where the limb flares, and where its skin ends."""
    found = np.tile([0, _SHORTEST], (len(LOWER_LIMBS), 1))
    for k, limb in enumerate(LOWER_LIMBS):
        shares = weights[:, [ROLES.index(role) for role in limb]].sum(1)
        if len(own := faces[shares[faces].mean(1) > 0.5]):
            joint, bone = skeleton.at(limb[1]), skeleton.at(limb[1]) - skeleton.at(limb[0])
            samples = scattered_points(vertices, own, _SAMPLES)
            offsets = blend(vertices, *samples) - joint
            along = offsets @ unit(bone)
            earliest = -_BEFORE * float(norm(bone))
            flare = _flare(along, norm(offsets - along[:, None] * unit(bone)), earliest)
            if flare is None:
                beyond = blend(weights[:, [ROLES.index(role) for role in limb[1:]]], *samples).sum(1) > 0.5
                flare = float(np.quantile(along[beyond], _BLUNT)) if beyond.any() else 0.0
            flare = max(flare, earliest)
            found[k] = flare, max(along.max(), flare + _SHORTEST)
    return found


def _flare(along: Array, radii: Array, start: float) -> float | None:
    places = np.arange(start, _AFTER * along.max(), _SLICE)
    widest = np.where(np.abs(along - places[:, None]) < _SLICE, radii, 0).max(1, initial=0)
    places, widest = places[widest > 0], widest[widest > 0]
    ratios = widest / np.minimum.accumulate(widest)
    if not (ratios > _FLARE).any():
        return None
    first = (ratios > _FLARE).argmax()
    return float(np.interp(_FLARE, ratios[first - 1 : first + 1], places[first - 1 : first + 1]))
