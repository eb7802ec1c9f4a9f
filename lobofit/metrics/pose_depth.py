"""The depth of a posed body's self-penetration."""

import numpy as np

from lobofit.backend.arrays import dot
from lobofit.constants.garment import OnSkin
from lobofit.constants.pose import PoseDepth
from lobofit.mesh.topology import face_normals, sample_faces
from lobofit.prepare.body import Body


def pose_depth(body: Body) -> float:
    """The greatest depth, in metres in standard space, of skin that was exposed at rest and is now in another limb.

    A limb's own creases, as behind a bent knee, do not count: cloth bridges those. A body at rest gives zero.
    """
    if body.rest is None:
        return 0.0
    rest = body.rest.solid
    solid = body.solid
    faces = rest.skin.faces[sample_faces(rest.vertices, rest.skin.faces, PoseDepth.SAMPLES)]
    points = solid.vertices[faces].mean(1)
    normals = face_normals(solid.vertices, faces)
    depths = -solid.signed_distances(points + PoseDepth.PROBE_OFFSET * normals)[0]
    buried = np.flatnonzero(depths > 0)
    rest_probes = rest.vertices[faces].mean(1) + PoseDepth.PROBE_OFFSET * face_normals(rest.vertices, faces)
    buried = buried[rest.signed_distances(rest_probes[buried])[0] > 0]

    # A ray back into a buried sample's own limb finds the face of the other limb through which it entered.
    inward = -normals[buried]
    hits = solid.shells.cast(points[buried] + PoseDepth.RAY_OFFSET * inward, inward)
    same_limb = dot(body.parts[solid.faces[hits.faces]].mean(1), body.parts[faces[buried]].mean(1))
    leaves_body = dot(solid.shells.normals[hits.faces], inward) > 0
    penetrating = (hits.faces >= 0) & (same_limb < OnSkin.SAME_LIMB) & leaves_body
    depths = np.sort(np.minimum(depths[buried], hits.distances)[penetrating])
    return float(depths[-PoseDepth.OUTLIERS - 1]) if len(depths) > PoseDepth.OUTLIERS else 0.0
