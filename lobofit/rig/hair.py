"""Finding long hair, which lies over a garment and so is not skin that the garment must clear.

Names, materials and the file's division into meshes play no part. The mesh is cut level at the head's joint, and at a
few heights below it. Hair is a piece under a cut that hangs from the head, and is neither the neck nor the body.
"""

from collections.abc import Iterator
from dataclasses import replace

import igl
import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.body import BodyParts, Hair, Skull
from lobofit.mesh import topology
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.roles import ARMS, LEGS, ROLES, SPINE
from lobofit.model.space import Placement

_HEAD = ("Head", "HeadTop")


def without_hair(avatar: Avatar, kept: Array | None = None) -> Avatar:
    """The avatar without the faces of hair below its head's joint, and with a note if it had any.

    The hair on the skull stays, so hats go over it. So do all vertices, and the faces on the (V,) `kept` ones.
    """
    hair = hanging_hair(avatar)
    if kept is not None:
        hair &= ~kept[avatar.faces].all(1)
    if not hair.any():
        return avatar
    note = f"left out: {hair.sum():,} triangles that hang from its head, taken for hair, not skin (see `include`)"
    return replace(avatar, faces=avatar.faces[~hair], notes=(*avatar.notes, note))


def hanging_hair(avatar: Avatar) -> Array:
    """(F,) true for the faces of whatever hangs from the head: hair, a veil or a long beard."""
    to_standard = avatar.skeleton.standard()
    skeleton = avatar.skeleton.moved(to_standard)
    vertices = to_standard(avatar.vertices) - skeleton.at("Neck")
    faces = avatar.faces
    head_joint = skeleton.at("Head" if "Head" in skeleton.roles else "Neck") - skeleton.at("Neck")
    top = max(head_joint[1], Hair.HEAD_JOINT)
    heights = vertices[:, 1]
    lowest_corners = faces[np.arange(len(faces)), heights[faces].argmin(1)]
    cuts = list(_cuts(avatar, heights, np.linspace(Hair.LOWEST_CUT, top, Hair.CUTS)))
    hair = np.zeros(len(faces), bool)
    for cut, pieces, hanging in cuts[::-1]:
        axis = head_joint * max(cut / top, 0)
        piece_of_face = pieces[lowest_corners]
        candidates = np.flatnonzero(hanging[piece_of_face])
        candidates = candidates[np.argsort(piece_of_face[candidates], kind="stable")]
        for members in np.split(candidates, 1 + np.flatnonzero(np.diff(piece_of_face[candidates]))):
            corners = vertices[lowest_corners[members]]
            bottom = corners[:, 1].min(initial=np.inf)
            if bottom >= min(cut, Hair.COLLAR) or hair[members].all():
                continue
            # What is short may be a chin, or the back of a large skull. Those join the rest under the highest cut.
            is_clear = bottom < Hair.JAW or (cut == top and corners[:, 2].mean() < 0)
            if is_clear and _surrounds(vertices[faces[members]] - axis, cut - axis[1]):
                is_clear = bottom < Hair.JAW and _is_mane(avatar, faces[members], to_standard)
            hair[members] |= is_clear
    return hair


def _is_mane(avatar: Avatar, piece: Array, to_standard: Placement) -> bool:
    """Whether (N, 3) faces that go all round the neck move with the head, on a body whose trunk has its own head."""
    weights = avatar.role_weights()
    if weights[piece][..., np.isin(ROLES, _HEAD)].sum(2).mean() <= BodyParts.MAJORITY:
        return False
    shells = topology.shells(avatar.faces, len(weights))
    on_chest = topology.vertex_areas(avatar.vertices, avatar.faces) * (weights @ np.isin(ROLES, SPINE))
    trunk = avatar.faces[shells[avatar.faces[:, 0]] == np.bincount(shells, on_chest).argmax()]
    return encloses_skull(to_standard(avatar.vertices), trunk, avatar.skeleton.moved(to_standard))


def encloses_skull(vertices: Array, faces: Array, skeleton: Skeleton) -> bool:
    """Whether a mesh, which may be open, winds round the middle of a skeleton's head. Both are in standard space."""
    x, _, z = skeleton.at("Head" if "Head" in skeleton.roles else "Neck")
    probes = np.array([[x, skeleton.at("Neck")[1] + height, z] for height in Skull.HEIGHTS])
    return bool(len(faces) and np.abs(igl.winding_number(vertices, faces, probes)).max() > 0.5)


def _cuts(avatar: Avatar, heights: Array, levels: Array) -> Iterator[tuple[float, Array, Array]]:
    """For each of the rising levels: itself, the (V,) connected piece of each vertex, and which pieces hang.

    A piece hangs if the vertices that it joins above the cut move with the head. One that joins none goes by its own.
    """
    owners = np.array(ROLES)[avatar.skeleton.owners()]
    on_neck = avatar.weights @ np.isin(owners, ["Neck", *_HEAD])
    on_head = avatar.weights @ np.isin(owners, _HEAD) if "Head" in owners else on_neck
    on_limbs = avatar.weights @ np.isin(owners, [role for limb in (*ARMS, *LEGS) for role in limb[-4:]])
    areas = topology.vertex_areas(avatar.vertices, avatar.faces)
    edges = avatar.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    pieces = np.arange(len(heights))
    for cut in levels:
        below = (heights < cut)[edges]
        joining = below[:, 0] & below[:, 1]
        pieces = topology.components(pieces[edges[joining]], pieces.max() + 1)[pieces]
        lower, upper = np.vstack([edges[below[:, 0] & ~joining], edges[below[:, 1] & ~joining, ::-1]]).T
        support = (on_neck if cut == levels[-1] else on_head)[upper]
        from_above = np.bincount(pieces[lower], support - BodyParts.MAJORITY, pieces.max() + 1)
        by_itself = np.bincount(pieces, areas * (on_head - BodyParts.MAJORITY) * (heights < cut))
        is_body = np.bincount(pieces, areas * (on_limbs - Hair.MAX_ON_LIMBS)) > 0
        yield cut, pieces, (np.where(from_above != 0, from_above, by_itself) > 0) & ~is_body
        edges = edges[~joining]


def _surrounds(triangles: Array, height: float) -> bool:
    """Whether the parts of (N, 3, 3) triangles that are below a height leave no opening about the Y axis."""
    triangles = triangles[triangles[..., 1].min(1) < height]
    x, y, z = np.linspace(triangles, np.roll(triangles, 1, 1), Hair.EDGE_SAMPLES).reshape(-1, 3).T
    angles = np.sort(np.arctan2(x, z)[y < height])
    return bool(len(angles) and np.diff(angles, append=angles[0] + 2 * np.pi).max() < Hair.OPENING)
