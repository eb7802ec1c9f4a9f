"""Finding long hair, which lies over a garment and so is not skin that the garment must clear.

Names, materials and the file's division into meshes play no part. The mesh is cut level at the head's joint, and at a
few heights below it. Hair is a piece under a cut that hangs from the head, and is neither the neck nor the body.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.body import BodyParts, Hair
from lobofit.mesh import topology
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ARMS, LEGS, ROLES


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
            hair[members] |= is_clear and not _surrounds(vertices[faces[members]] - axis, cut - axis[1])
    return hair


def _cuts(avatar: Avatar, heights: Array, levels: Array) -> Iterator[tuple[float, Array, Array]]:
    """For each of the rising levels: itself, the (V,) connected piece of each vertex, and which pieces hang.

    A piece hangs if the vertices that it joins above the cut move with the head. One that joins none goes by its own.
    """
    owners = np.array(ROLES)[avatar.skeleton.owners()]
    on_neck = avatar.weights @ np.isin(owners, ["Neck", "Head", "HeadTop"])
    on_head = avatar.weights @ np.isin(owners, ["Head", "HeadTop"]) if "Head" in owners else on_neck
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
