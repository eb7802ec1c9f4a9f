"""Skin weights for what came without any: a bare mesh of a body, or cloth."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.arrays import Array, dot, norm, unit
from lobofit.geometry.repair import working_copy
from lobofit.geometry.sheet import Sheet
from lobofit.geometry.space import along_segments
from lobofit.geometry.surface import Hits
from lobofit.geometry.ties import tied
from lobofit.rig.avatar import Skeleton
from lobofit.rig.body import Body
from lobofit.rig.roles import CHAINS

WIDELY = 0.3


def heat_weights(vertices: Array, faces: Array, skeleton: Skeleton) -> sparse.csr_array:
    """(V, J) by bone heat (Baran and Popović, 2007): each vertex takes its nearest bone, and that spreads."""
    joints, heads, tails = [], [], []
    for chain in ([skeleton.roles[role] for role in chain if role in skeleton.roles] for chain in CHAINS):
        points = skeleton.joints[chain]
        joints += chain
        heads += list(points)
        tails += [*points[1:], points[-1] + 0.1 * skeleton.size * unit(points[-1] - points[-2])]
    copy = working_copy(vertices / skeleton.size, faces, orient=False)
    skin, starts, ends = Sheet.of(copy.vertices, copy.faces), *(np.array(a) / skeleton.size for a in (heads, tails))
    fractions, distances = along_segments(skin.vertices, starts, ends)
    away = skin.vertices[:, None] - starts - fractions.clip(0, 1)[..., None] * (ends - starts)
    # A bone in front of the skin is another limb's.
    distances = np.where(dot(away, skin.normals[:, None]) > 0, distances, 3 * distances) + 1e-3
    weights = skin.blur(1.0, 4 / distances.min(1) ** 2)(np.eye(len(joints))[distances.argmin(1)])[copy.index]
    weights[weights < 0.01] = 0
    return (
        sparse.csr_array(weights / weights.sum(1, keepdims=True))
        @ sparse.eye_array(len(skeleton.names)).tocsr()[joints]
    )


class Wearing(NamedTuple):
    """How each vertex of some cloth lies on a body."""

    gaps: Array  # (V,)
    nearest: Hits
    facing: Array  # (V,) 1 where the cloth's normal points away from the skin, -1 where towards it
    trust: Array  # (V,) near 0 where the nearest skin is not what wears it, like a hand beside a skirt


def wearing(sheet: Sheet, body: Body, widely: Callable[[Array], Array]) -> Wearing:
    """`widely` averages values over a stretch of the cloth that is larger than an arm lying on it."""
    gaps, ways, hits = body.solid.gaps(sheet.vertices)
    facing = dot(ways, sheet.normals)
    trust = np.where(facing * widely(facing) > -0.05, 1, 1e-3)
    return Wearing(gaps, hits, facing, trust)


def cloth_weights(vertices: Array, faces: Array, body: Body) -> Array:
    """(V, J) to animate cloth by: its skin's where it is tight, and ever smoother where it hangs free.

    The nearest skin alone would give the two halves of a skirt to the two legs, and tear it between them.
    """
    copy = working_copy(body.standard(vertices), faces)
    sheet = tied(Sheet.of(copy.vertices, copy.faces))[0]
    worn, skin = wearing(sheet, body, sheet.blur(WIDELY)), body.solid.skin
    nearest: sparse.csr_array = sum(
        body.avatar.weights[corner] * share[:, None]
        for corner, share in zip(skin.faces[worn.nearest.faces].T, skin.shares(worn.nearest).T, strict=True)
    )
    used = np.unique(nearest.nonzero()[1])
    # Cloth that spans two limbs has far-apart skin under neighbouring vertices, and belongs to neither.
    spanning = np.zeros(len(sheet))
    np.maximum.at(spanning, sheet.edges.ravel(), norm(np.subtract(*worn.nearest.points[sheet.edges.T])).repeat(2))
    trust = worn.trust / (1 + (np.maximum(worn.gaps, spanning / 2) / 0.02) ** 4) + 1e-4
    weights = np.zeros((len(sheet), nearest.shape[1]))
    weights[:, used] = sheet.blur(0.03, trust)(nearest.tocsr()[:, used].toarray()).clip(0)
    return (weights / weights.sum(1, keepdims=True))[copy.index]
