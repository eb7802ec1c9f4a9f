"""Fit regions: where a garment keeps its gap to the body."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from lobofit.backend.arrays import Array, dot, unit
from lobofit.mesh.sheet import Sheet
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import HUMAN_TRUNK, SIDES

_BAND = 0.07  # the depth of a skirt's waistband


def choose_region(sheet: Sheet, parts: Array) -> str:
    """From what the garment covers. In the solvers' space, where height is along the trunk."""
    heights = sheet.vertices[parts[:, 0] > 0.3, 1]
    if not len(heights):
        return "all"
    return "upper-trunk+waist" if heights.max() > 0.65 * HUMAN_TRUNK else "waist"


def region(name: str, sheet: Sheet, parts: Array, skeleton: Skeleton) -> Array:
    """(V,) true within the region. `parts` is each vertex's share of the trunk, the limbs and the head."""
    points, at = sheet.vertices, skeleton.at
    if name in ("all", "none"):
        return np.full(len(points), name == "all")

    def along(head: Array, tail: Array) -> Array:
        return dot(points - head, unit(tail - head))

    spine = at("Spine") if "Spine" in skeleton.roles else 0.2 * at("Neck")
    head = at("Head") if "Head" in skeleton.roles else 1.2 * at("Neck")
    above_hips, chosen = along(at("Hips"), spine) > 0, np.zeros(len(points), bool)
    # The paper cuts by planes alone. A cuff that hangs beside the waist is not the waist, so the skin has a say.
    sleeves = [(parts[:, k] > 0.5) & (along(at(s + "Arm"), at(s + "ForeArm")) > 0) for k, s in enumerate(SIDES, 1)]
    on_trunk = ~(sleeves[0] | sleeves[1])
    if "upper-trunk" in name:
        chosen |= above_hips & on_trunk & (along(head, 2 * head - at("Neck")) < 0)
    if "waist" in name:
        chosen |= above_hips & on_trunk & (along(spine, at("Neck")) < 0)
        if choose_region(sheet, parts) == "waist":
            top = np.flatnonzero(points[:, 1] > points[:, 1].max() - _BAND)
            rim = np.intersect1d(top, sheet.border)
            chosen[top] = True
            chosen |= len(rim) > 0 and dijkstra(sheet.distances, indices=rim, min_only=True, limit=_BAND) < _BAND
    return chosen
