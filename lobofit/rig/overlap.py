"""How deeply a posed body passes through itself."""

import numpy as np

from lobofit.arrays import dot
from lobofit.geometry.surface import Surface
from lobofit.geometry.topology import face_areas, face_normals
from lobofit.rig.body import Body

_SAMPLES = 3000
_STRAY = 3  # the deepest few may be a fingertip


def pose_depth(body: Body) -> float:
    """The depth, for a body of human size, to which skin that showed at rest is now inside another limb.

    A limb's own creases, as behind a bent knee, do not count: cloth bridges those.
    """
    if body.rest is None:
        return 0.0
    skin, solid = body.rest.solid.skin, body.solid
    areas = np.cumsum(face_areas(skin.vertices, skin.faces))
    faces = skin.faces[np.searchsorted(areas, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * areas[-1])]
    points, inward = solid.vertices[faces].mean(1), -face_normals(solid.vertices, faces)
    buried = (body.rest.solid.gaps(skin.vertices[faces].mean(1) + 2e-3 * face_normals(skin.vertices, faces))[0] > 0) & (
        solid.gaps(points - 2e-3 * inward)[0] < 0
    )
    points, inward, parts = points[buried], inward[buried], body.parts[faces[buried]].mean(1)
    # Behind buried skin lies the face through which the other limb came in.
    everything = Surface(solid.vertices, solid.faces)
    hits = everything.cast(points + 1e-4 * inward, inward)
    foreign = dot(body.parts[solid.faces[hits.faces]].mean(1), parts) < 0.1
    entering = dot(everything.normals[hits.faces], inward) > 0
    depths = np.sort(hits.distances[(hits.faces >= 0) & foreign & entering])
    return float(depths[-_STRAY - 1]) if len(depths) > _STRAY else 0.0
