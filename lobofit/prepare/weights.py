"""Skin weights for cloth, from the body that wears it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.surface import Hits, Surface
from lobofit.constants.garment import OnSkin
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.roles import ARMS
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.prepare.ties import tied

_LOOSE = 0.015  # metres from an arm, within which cloth is worn on it in any case
_WIDEST = 0.3  # metres from an arm's bone to the far side of its sleeve
_ARMHOLE = 0.3  # of the upper arm, above which even a sleeve is open to the trunk


class Wearing(NamedTuple):
    """How each vertex of some cloth lies on a body."""

    signed_distances: Array  # (V,)
    nearest: Hits
    facing: Array  # (V,) 1 where the cloth's normal points away from the skin, -1 where towards it
    trust: Array  # (V,) near 0 where the nearest skin is not what wears it, like a hand beside a skirt
    caped: Array  # (V,) true where that is because the cloth hangs behind an arm


def wearing(sheet: Sheet, body: Body, skin: tuple[Array, Array, Hits], widely: Callable[[Array], Array]) -> Wearing:
    """From the body's `signed_distances`. `widely` averages values over more cloth than an arm lying on it covers."""
    distances, normals, hits = skin
    facing, caped = dot(normals, sheet.normals), _behind_arms(sheet, body, distances, hits)
    trust = np.where((facing * widely(facing) > OnSkin.OPPOSED) & ~caped, 1, OnSkin.LEAST_TRUST)
    return Wearing(distances, hits, facing, trust, caped)


def _behind_arms(sheet: Sheet, body: Body, distances: Array, hits: Hits) -> Array:
    """(V,) true for loose cloth that is nearest to an arm and has none across the arm from it, as a sleeve would."""
    found, surface = np.zeros(len(sheet), bool), None
    for k, arm in enumerate(ARMS, 1):
        chosen = np.flatnonzero((distances > _LOOSE) & (body.parts[body.solid.skin.faces[hits.faces, 0], k] > 0.5))
        if len(chosen):
            joints, points = np.array([body.skeleton.at(role) for role in arm[1:4]]), sheet.vertices[chosen]
            fractions, away = along_segments(points, joints[:-1], joints[1:])
            bones = away.argmin(1)
            along = fractions[np.arange(len(chosen)), bones].clip(_ARMHOLE * (bones == 0), 1)
            middles = joints[bones] + along[:, None] * np.diff(joints, axis=0)[bones]
            across, axes = middles - points, unit(np.diff(joints, axis=0))[bones]
            surface = surface or Surface(sheet.vertices, sheet.faces)
            found[chosen] = surface.cast(middles, unit(across - dot(across, axes)[:, None] * axes), _WIDEST).faces < 0
    return found


def cloth_weights(vertices: Array, faces: Array, body: Body) -> Array:
    """(V, J) to animate cloth by: its skin's where it is tight, and ever smoother where it hangs free.

    The nearest skin alone would give the two halves of a skirt to the two legs, and tear it between them.
    """
    copy = working_copy(body.standard(vertices), faces)
    sheet = tied(Sheet.of(copy.vertices, copy.faces))[0]
    worn, skin = (
        wearing(sheet, body, body.solid.signed_distances(sheet.vertices), sheet.diffusion(OnSkin.WIDE_RADIUS)),
        body.solid.skin,
    )
    nearest: sparse.csr_array = sum(
        body.avatar.weights[corner] * share[:, None]
        for corner, share in zip(skin.faces[worn.nearest.faces].T, skin.barycentrics(worn.nearest).T, strict=True)
    )
    used = np.unique(nearest.nonzero()[1])
    # Cloth that spans two limbs has far-apart skin under neighbouring vertices, and belongs to neither.
    spanning = np.zeros(len(sheet))
    np.maximum.at(spanning, sheet.edges.ravel(), norm(np.subtract(*worn.nearest.points[sheet.edges.T])).repeat(2))
    trust = worn.trust / (1 + (np.maximum(worn.signed_distances, spanning / 2) / 0.02) ** 4) + 1e-4
    weights = np.zeros((len(sheet), nearest.shape[1]))
    weights[:, used] = sheet.diffusion(0.03, trust)(nearest.tocsr()[:, used].toarray()).clip(0)
    return (weights / weights.sum(1, keepdims=True))[copy.index]
