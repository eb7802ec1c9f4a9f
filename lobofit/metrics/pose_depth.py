"""How deeply a posed body passes through itself."""

import numpy as np

from lobofit.backend.arrays import dot
from lobofit.mesh.topology import evenly_by_area, face_normals
from lobofit.prepare.body import Body

_SAMPLES = 3000
_LIFT = 0.002
_STRAY = 3  # the deepest few may be a fingertip


def pose_depth(body: Body) -> float:
    """The depth, for a body of human size, to which skin that showed at rest is now inside another limb.

    A limb's own creases, as behind a bent knee, do not count: cloth bridges those.
    """
    if body.rest is None:
        return 0.0
    skin, solid = body.rest.solid.skin, body.solid
    faces = skin.faces[evenly_by_area(skin.vertices, skin.faces, _SAMPLES)]
    (before, up), (points, normals) = (
        (v[faces].mean(1), face_normals(v, faces)) for v in (skin.vertices, solid.vertices)
    )
    depths = -solid.signed_distances(points + _LIFT * normals)[0]
    buried = np.flatnonzero(depths > 0)
    buried = buried[body.rest.solid.signed_distances(before[buried] + _LIFT * up[buried])[0] > 0]
    # Behind buried skin lies the face through which the other limb came in.
    hits = solid.shells.cast(points[buried] - 1e-4 * normals[buried], -normals[buried])
    foreign = dot(body.parts[solid.faces[hits.faces]].mean(1), body.parts[faces[buried]].mean(1)) < 0.1
    entered = (hits.faces >= 0) & foreign & (dot(solid.shells.normals[hits.faces], normals[buried]) < 0)
    deepest = np.sort(np.minimum(depths[buried], hits.distances)[entered])
    return float(deepest[-_STRAY - 1]) if len(deepest) > _STRAY else 0.0
