"""The space that a skirt hangs in: outside the hips and inside the arms, as radii about standard space's Y axis."""

import numpy as np
from scipy import ndimage

from lobofit.backend.arrays import Array, blend
from lobofit.constants.body import BodyParts, Envelope
from lobofit.mesh.topology import sample_surface
from lobofit.rig.bones import ARM_PARTS, LEG_PARTS, TRUNK_PART


def envelope(vertices: Array, faces: Array, parts: Array) -> Array:
    """(2, LEVELS, SECTORS) inner and outer radii in metres, for a body with (V, 6) body-part weights.

    The inner radius is that of the hips and belly swept downwards, so it bridges a paunch, a belt or a kilt.
    The outer stays inside the arms, but never cuts into the hips or the legs.
    """
    on_hips = (parts[:, TRUNK_PART] > BodyParts.ON_TRUNK) & (vertices[:, 1] > Envelope.HIPS_BOTTOM)
    hips = _cell_radii(vertices, faces, on_hips, np.maximum, 0)
    arms = _cell_radii(vertices, faces, parts[:, ARM_PARTS].sum(1) > BodyParts.MAJORITY, np.minimum, Envelope.FAR)
    legs = _cell_radii(vertices, faces, parts[:, LEG_PARTS].sum(1) > BodyParts.MAJORITY, np.maximum, 0)

    # At a drop d below an overhang, cloth has curved inwards by at most d² / 2R.
    levels = np.arange(Envelope.LEVELS)
    drops = Envelope.STEP * np.subtract.outer(levels, levels)
    swept = (hips - np.where(drops < 0, np.inf, drops**2 / (2 * Envelope.BEND_RADIUS))[..., None]).max(1)
    inner = ndimage.grey_opening(swept, (1, Envelope.TAIL_WIDTH), mode="wrap")

    # Eroding by a cone widens each arm's limit to the cells around it. Three copies make the sectors periodic.
    cells = np.arange(-Envelope.ARM_RANGE, Envelope.ARM_RANGE + 1)
    cone = -Envelope.ARM_SLOPE * (np.hypot.outer(cells, cells) - 1).clip(0)
    eroded = ndimage.grey_erosion(np.tile(arms, 3), structure=cone, mode="nearest")
    outer = eroded[:, Envelope.SECTORS : -Envelope.SECTORS] - Envelope.CLEARANCE
    return np.stack([inner, np.maximum(outer, np.maximum(hips, legs) + Envelope.CLEARANCE)])


def _cell_radii(vertices: Array, faces: Array, selected: Array, extreme: np.ufunc, default: float) -> Array:
    """(LEVELS, SECTORS) the greatest or least radius, in each cell, of the skin at the (V,) selected vertices."""
    radii = np.full((Envelope.LEVELS, Envelope.SECTORS), float(default))
    heights = vertices[:, 1]
    in_range = (heights < Envelope.TOP + Envelope.STEP) & (heights > Envelope.TOP - Envelope.LEVELS * Envelope.STEP)
    faces = faces[(selected & in_range)[faces].any(1)]
    if len(faces):
        x, y, z = blend(vertices, *sample_surface(vertices, faces, Envelope.SAMPLES)).T
        levels = np.rint((Envelope.TOP - y) / Envelope.STEP).astype(int)
        sectors = np.rint(np.arctan2(x, z) / (2 * np.pi) * Envelope.SECTORS).astype(int) % Envelope.SECTORS
        on_grid = (levels >= 0) & (levels < Envelope.LEVELS)
        extreme.at(radii, (levels[on_grid], sectors[on_grid]), np.hypot(x, z)[on_grid])
    return radii
