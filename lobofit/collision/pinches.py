"""Where a posed body passes through itself, or comes so near to itself that cloth has no room."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, blend, dot, norm
from lobofit.collision.solid import Solid
from lobofit.constants.cloth import Pinch


class PinchedSkin(NamedTuple):
    points: Array = np.zeros((0, 3))  # (K, 3)
    parts: Array = np.zeros((0, 2), int)  # (K, 2) the body parts that meet at each


def find_pinches(posed: Solid, rest: Solid, faces: Array, barycentrics: Array, face_parts: Array) -> PinchedSkin:
    """Among some points of the skin, given by their (N,) faces and (N, 3) barycentrics.

    A point is pinched if its normal meets other skin closely or from inside, and that skin has come there from afar.
    So the parts of a body that always touch or overlap, such as the shells of a joint, are not pinched.
    `posed` may have further shells after the body's own, such as a chair, which count as from afar.
    """
    shells = posed.shells
    points = blend(posed.vertices, posed.faces[faces], barycentrics)
    at_rest = blend(rest.vertices, rest.faces[faces], barycentrics)
    normals = shells.normals[faces]
    exposed = np.isin(faces, posed.outside.faces[posed.outside.uncut])
    pinched = np.zeros(len(faces), bool)
    others = faces.copy()
    for rays, reach in (np.flatnonzero(exposed), Pinch.ROOM), (np.flatnonzero(~exposed), np.inf):
        hits = shells.cast(points[rays] + Pinch.RAY_OFFSET * normals[rays], normals[rays], reach)
        from_inside = dot(shells.normals[hits.faces], normals[rays]) > 0
        meets = (hits.faces >= 0) & (from_inside | (hits.distances < Pinch.ROOM))
        own = meets & (hits.faces < len(rest.faces))
        met_at_rest = blend(rest.vertices, rest.faces[hits.faces * own], shells.barycentrics(hits))
        approach = norm(met_at_rest - at_rest[rays]) - hits.distances
        pinched[rays] = np.where(own, approach > Pinch.APPROACH, meets)
        others[rays[own]] = hits.faces[own]
    return PinchedSkin(points[pinched], face_parts[np.column_stack([faces, others])[pinched]])
