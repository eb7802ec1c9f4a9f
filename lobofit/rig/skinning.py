"""Skin weights for a body that came without any, and the inverse of linear blend skinning."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply, dot, unit
from lobofit.constants.body import BoneHeat
from lobofit.mesh import topology
from lobofit.mesh.repair import working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS, ROLES
from lobofit.model.space import along_segments
from lobofit.rig.bones import HEAD_PART, TRUNK_PART, role_to_part


def heat_weights(vertices: Array, faces: Array, skeleton: Skeleton, radii: Array | None = None) -> sparse.csr_array:
    """(V, J) weights by bone heat (Baran and Popović, 2007), on the joints that have roles.

    Solves (L + MH) w = MH p, where p marks each vertex's nearest bone, at a distance d, and H = diag(c / d²).
    With the body's (J,) `radii` at the joints, skin goes only to the limb that it is nearest to for that limb's girth.
    """
    joints = []
    segments = []
    for roles in CHAINS:
        chain = [skeleton.roles[role] for role in roles if role in skeleton.roles]
        points = skeleton.joints[chain]
        end = points[-1] + BoneHeat.END_BONE * skeleton.size * unit(points[-1] - points[-2])
        joints += chain
        segments.append([points, np.vstack([points[1:], end])])
    heads, tails = np.concatenate(segments, axis=1) / skeleton.size
    welded = working_copy(vertices / skeleton.size, faces, orient=False)
    skin = Sheet.of(welded.vertices, welded.faces)
    fractions, distances = along_segments(skin.vertices, heads, tails)
    from_bones = skin.vertices[:, None] - heads - fractions.clip(0, 1)[..., None] * (tails - heads)
    # A bone in front of the skin belongs to another limb.
    behind_skin = dot(from_bones, skin.normals[:, None]) > 0
    distances = np.where(behind_skin, distances, BoneHeat.FRONT_PENALTY * distances) + BoneHeat.SOFTENING
    heat = np.full(len(distances), BoneHeat.HEAT)
    if radii is not None:
        on_own_limb = _on_own_limb(joints, skeleton, radii / skeleton.size, fractions, distances)
        distances[~on_own_limb] = np.inf
        heat[_islands(welded.vertices, welded.faces, on_own_limb.argmax(1))] = 0
    diffuse = skin.diffusion(1.0, heat / distances.min(1) ** 2)
    weights = diffuse(np.eye(len(joints))[distances.argmin(1)])[welded.index]
    weights[weights < BoneHeat.MIN_WEIGHT] = 0
    to_all_joints = sparse.eye_array(len(skeleton.names)).tocsr()[joints]
    return sparse.csr_array(weights / weights.sum(1, keepdims=True)) @ to_all_joints


def _on_own_limb(joints: list[int], skeleton: Skeleton, radii: Array, fractions: Array, distances: Array) -> Array:
    """(V, B) true for the bones of the one part, a limb or the trunk, with the least distance / radius to each vertex.

    By distance alone, a hanging arm would take the side of the chest. A limb is also kept from skin behind its root.
    """
    role_of = {joint: role for role, joint in skeleton.roles.items()}
    roles = [role_of[joint] for joint in joints]
    parts = role_to_part().argmax(1)[[ROLES.index(role) for role in roles]]
    parts[parts == HEAD_PART] = TRUNK_PART
    chains = [next(chain for chain in CHAINS if role in chain) for role in roles]
    is_last = [chain != following for chain, following in pairwise([*chains, ()])]
    tail_radii = radii[np.where(is_last, joints, np.roll(joints, -1))]
    ratios = distances / (radii[joints] + fractions.clip(0, 1) * (tail_radii - radii[joints]))
    roots = (parts != TRUNK_PART) & (parts != np.roll(parts, 1))
    ratios[:, roots] *= 1 + BoneHeat.ROOT_PENALTY * (-fractions[:, roots]).clip(0)
    return parts == parts[ratios.argmin(1)][:, None]


def _islands(vertices: Array, faces: Array, labels: Array) -> Array:
    """(V,) true where a patch of one label is not the largest of that label in its shell.

    A hand on a thigh claims such a patch of it, and the thigh claims some fingers. Diffusion fills them in.
    """
    edges = topology.half_edge_corners(faces)[:, :2]
    patches = topology.components(edges[labels[edges[:, 0]] == labels[edges[:, 1]]], len(vertices))
    areas = np.bincount(patches, topology.vertex_areas(vertices, faces))[patches]
    groups = topology.components(edges, len(vertices)) * (labels.max() + 1) + labels
    largest = np.zeros(groups.max() + 1)
    np.maximum.at(largest, groups, areas)
    return areas < largest[groups]


def unskin(points: Array, weights: Array, moves: Array) -> Array:
    """The (V, 3) points that linear blend skinning, by (V, J) weights and (J, 4, 4) matrices, takes to `points`."""
    blended = (weights @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    return apply(np.linalg.pinv(blended[:, :3, :3]), points - blended[:, :3, 3])
