"""Transferring skin weights from a body to its cloth: those of the nearest skin, inpainted where that is unreliable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.surface import Hits, Surface
from lobofit.constants.body import BodyParts
from lobofit.constants.garment import OnSkin
from lobofit.constants.tailoring import ClothWeights
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.roles import ARMS
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body
from lobofit.prepare.sunk import find_sunk
from lobofit.prepare.ties import tied
from lobofit.rig.bones import ARM_PARTS


class SkinCorrespondence(NamedTuple):
    """Each cloth vertex's nearest point on the skin, and whether that is the skin which carries it."""

    signed_distances: Array  # (V,)
    nearest: Hits
    facing: Array  # (V,) the cosine between the cloth's normal and the direction away from the skin
    trust: Array  # (V,) one, or near zero where the nearest skin does not carry the cloth, like a hand beside a skirt
    caped: Array  # (V,) true where that is because the cloth hangs behind an arm, as a cape does


def skin_correspondence(
    sheet: Sheet, body: Body, skin: tuple[Array, Array, Hits], widely: Callable[[Array], Array]
) -> SkinCorrespondence:
    """The correspondence, from `skin`, which is the body's `signed_distances` at the sheet's vertices.

    Skin on the outside of the cloth does not carry it. That shows as a `facing` opposed to that of the cloth around.
    `widely` smooths (V,) values for this, over more cloth than an arm lying on it covers.
    """
    distances, normals, hits = skin
    facing = dot(normals, sheet.normals)
    caped = _behind_arms(sheet, body, distances, hits)
    trust = np.where((facing * widely(facing) > OnSkin.OPPOSED) & ~caped, 1, OnSkin.LEAST_TRUST)
    return SkinCorrespondence(distances, hits, facing, trust, caped)


def _behind_arms(sheet: Sheet, body: Body, distances: Array, hits: Hits) -> Array:
    """(V,) true for loose cloth that is nearest to an arm but is no sleeve: there is no cloth on the arm's far side."""
    behind = np.zeros(len(sheet), bool)
    nearest_parts = body.parts[body.solid.skin.faces[hits.faces, 0]]
    surface = None  # built only if some cloth is loose on an arm
    for part, arm in zip(ARM_PARTS, ARMS, strict=True):
        loose = np.flatnonzero((distances > ClothWeights.SLEEVE_GAP) & (nearest_parts[:, part] > BodyParts.MAJORITY))
        if not len(loose):
            continue
        points = sheet.vertices[loose]
        joints = np.array([body.skeleton.at(role) for role in arm[1:4]])
        fractions, bone_distances = along_segments(points, joints[:-1], joints[1:])
        nearest_bone = bone_distances.argmin(1)  # 0 for the upper arm, 1 for the forearm
        bones = np.diff(joints, axis=0)[nearest_bone]
        earliest = np.where(nearest_bone == 0, ClothWeights.ARMHOLE, 0)
        along = fractions[np.arange(len(loose)), nearest_bone].clip(earliest, 1)
        origins = joints[nearest_bone] + along[:, None] * bones
        # Cast from the bone, squarely to it, and away from the vertex.
        away = origins - points
        axes = unit(bones)
        directions = unit(away - dot(away, axes)[:, None] * axes)
        surface = surface or Surface(sheet.vertices, sheet.faces)
        behind[loose] = surface.cast(origins, directions, ClothWeights.SLEEVE_RADIUS).faces < 0
    return behind


def cloth_weights(vertices: Array, faces: Array, body: Body) -> Array:
    """(V, J) skin weights for cloth on a body: the nearest skin's where it is tight, and smoother as it hangs freer.

    Solves (CM + r²L) w = CM w₀ for the nearest skin's weights w₀, with a confidence C that falls with distance. The
    nearest skin alone would give the two halves of a skirt to the two legs, and tear it between them. A lid
    takes its rim's weights.
    """
    points = body.standard(vertices)
    welded = working_copy(points, faces)
    if (sunk := find_sunk(welded.vertices, welded.faces, body)).any():
        welded = working_copy(points, faces[welded.face_origins[~sunk]])
    sheet = tied(Sheet.of(welded.vertices, welded.faces))[0]
    skin = body.solid.skin
    match = skin_correspondence(
        sheet, body, body.solid.signed_distances(sheet.vertices), sheet.diffusion(OnSkin.WIDE_RADIUS)
    )
    corners = skin.faces[match.nearest.faces]
    barycentrics = skin.barycentrics(match.nearest)
    nearest_weights: sparse.csr_array = sum(
        body.avatar.weights[corners[:, k]] * barycentrics[:, k, None] for k in range(3)
    )
    joints = np.unique(nearest_weights.nonzero()[1])
    # Cloth that spans two limbs has far-apart skin under neighbouring vertices, and belongs to neither.
    edge_spans = norm(np.subtract(*match.nearest.points[sheet.edges.T]))
    spans = np.zeros(len(sheet))
    np.maximum.at(spans, sheet.edges.ravel(), edge_spans.repeat(2))
    looseness = np.maximum(match.signed_distances, spans / 2) / OnSkin.TIGHT
    confidence = match.trust / (1 + looseness**4) + ClothWeights.MIN_CONFIDENCE
    inpaint = sheet.diffusion(ClothWeights.SMOOTHING_RADIUS, confidence)
    weights = np.zeros((len(sheet), nearest_weights.shape[1]))
    weights[:, joints] = inpaint(nearest_weights.tocsr()[:, joints].toarray()).clip(0)
    return Extension.of(welded, points, faces)(weights / weights.sum(1, keepdims=True))
