"""Fit regions: the parts of a garment that keep their gap to the body. They are found in standard space."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from lobofit.backend.arrays import Array, dot, unit
from lobofit.constants.body import BodyParts
from lobofit.constants.tailoring import FitRegions
from lobofit.mesh import topology
from lobofit.mesh.sheet import Sheet
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import HUMAN_TRUNK, SIDES
from lobofit.rig.bones import ARM_PARTS, TRUNK_PART


def choose_region(sheet: Sheet, parts: Array) -> str:
    """The default region's name, by how far up the trunk the cloth reaches. `parts` is (V, 6) body-part weights."""
    heights = sheet.vertices[parts[:, TRUNK_PART] > BodyParts.ON_TRUNK, 1]
    if not len(heights):
        return "all"
    return "upper-trunk+waist" if heights.max() > FitRegions.CHEST_HEIGHT * HUMAN_TRUNK else "waist"


def region(name: str, sheet: Sheet, parts: Array, skeleton: Skeleton) -> Array:
    """(V,) true within the named region. `parts` is (V, 6) body-part weights.

    Leaving out the sleeves, "upper-trunk" runs from the hips to the head, and "waist" from the hips to the first spine
    joint. The waist of a skirt or trousers also includes their waistband, wherever that sits.
    """
    if name in ("all", "none"):
        return np.full(len(sheet), name == "all")

    def height_above(joint: Array, towards: Array) -> Array:
        return dot(sheet.vertices - joint, unit(towards - joint))

    at = skeleton.at
    spine = at("Spine") if "Spine" in skeleton.roles else FitRegions.SPINE_HEIGHT * at("Neck")
    head = at("Head") if "Head" in skeleton.roles else FitRegions.HEAD_HEIGHT * at("Neck")
    on_trunk = height_above(at("Hips"), spine) > 0
    # The paper cuts by planes alone. But a cuff that hangs beside the waist is not the waist, so weights count too.
    for arm, side in zip(ARM_PARTS, SIDES, strict=True):
        past_shoulder = height_above(at(side + "Arm"), at(side + "ForeArm")) > 0
        on_trunk &= ~(past_shoulder & (parts[:, arm] > BodyParts.MAJORITY))
    inside = np.zeros(len(sheet), bool)
    if "upper-trunk" in name:
        inside |= on_trunk & (height_above(head, 2 * head - at("Neck")) < 0)
    if "waist" in name:
        inside |= on_trunk & (height_above(spine, at("Neck")) < 0)
        if choose_region(sheet, parts) == "waist":
            inside |= _waistband(sheet)
    return inside


def snug_hems(sheet: Sheet, gaps: Array) -> Array:
    """(V,) true near each boundary loop that goes round the trunk and stays close to the skin, as ribbing does."""
    border = sheet.border
    loops = topology.components(sheet.border_edges, len(sheet))[border]
    is_loose = np.bincount(loops, gaps[border] > FitRegions.SNUG) > 0
    x, _, z = sheet.vertices[border].T
    goes_round = np.all([np.bincount(loops, side) > 0 for side in (x < 0, x > 0, z < 0, z > 0)], 0)
    hems = border[(goes_round & ~is_loose)[loops]]
    return dijkstra(sheet.distances, indices=hems, min_only=True, limit=FitRegions.HEM) < FitRegions.HEM


def _waistband(sheet: Sheet) -> Array:
    """(V,) true near the cloth's highest point by height, and near the boundary there by geodesic distance."""
    heights = sheet.vertices[:, 1]
    band = heights > heights.max() - FitRegions.WAISTBAND
    rim = np.intersect1d(np.flatnonzero(band), sheet.border)
    if len(rim):
        band |= dijkstra(sheet.distances, indices=rim, min_only=True, limit=FitRegions.WAISTBAND) < FitRegions.WAISTBAND
    return band
