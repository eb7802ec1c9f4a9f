"""Telling a body's front from its back."""

import numpy as np

from lobofit.autorig.legs import LegPair
from lobofit.autorig.ridges import Line
from lobofit.autorig.voxels import Voxels
from lobofit.constants.autorig import Front


def faces_forward(voxels: Voxels, legs: LegPair, spine: Line) -> bool | None:
    """Whether the body faces +Z: its feet point that way, or on stumps its head juts out. None if neither shows."""
    y, z = voxels.points[:, 1:].T
    shin = min(voxels.floor + round(Front.SHIN * voxels.height), legs.parted)
    shin_z = np.mean([line.centres[shin, 2] for line in legs.lines])
    shin_radius = max(np.mean([line.radii[shin] for line in legs.lines]), 1)
    lead = (z[y <= voxels.floor + Front.SOLE * voxels.height].mean() - shin_z) / shin_radius
    if abs(lead) > Front.FOOT_LEAD:
        return bool(lead > 0)
    chest, chin = np.interp(Front.CHEST_AND_CHIN, [0, 1], [legs.fork, voxels.floor + voxels.height])
    lead = (z[y > chin].mean() - spine.at(chest)[2]) / spine.radii.max()
    if abs(lead) > Front.HEAD_LEAD:
        return bool(lead > 0)
    return None
