"""A hat, a skirt as a game would have it, and a hand with fingers and its glove, for the sample bodies."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, unit
from lobofit.constants.mesh import Repair
from lobofit.io.avatars import make_avatar
from lobofit.mesh import topology
from lobofit.mesh.repair import weld
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh
from lobofit.samples.fields import quad_mesh, round_cone, smooth_union


class Fingered(NamedTuple):
    avatar: Avatar
    on_hand: Array  # (V,) true for the new hand's vertices
    tips: Array  # (5, 3) each finger's last joint


def top_hat(avatar: Avatar) -> Garment:
    top = avatar.vertices[avatar.vertices[:, 1].argmax()]
    crown = round_cone(top - [0, 0.09, -0.004], top + np.array([0, 0.04, 0.004]), (0.084, 0.084), 1.12)
    vertices, quads = quad_mesh(crown, top - 0.2, top + 0.2, 0.018, lambda points: points[:, 1] - top[1] + 0.06)
    return Garment(vertices, Mesh.of(vertices, quads).faces)


def with_lid(skirt: Garment, dome: float = 0.02) -> Garment:
    """A skirt whose waist is closed by a fan of faces, through the body. Its last vertex is the fan's raised centre."""
    welded = weld(skirt.vertices, Repair.WELD_DISTANCE)[skirt.faces]
    border = topology.boundary_edges(topology.sides(welded))
    waist = border[skirt.vertices[border[:, 0], 1] > skirt.vertices[:, 1].mean()]
    centre = skirt.vertices[waist[:, 0]].mean(0) + np.array([0, dome, 0])
    fan = np.column_stack([waist[:, ::-1], np.full(len(waist), len(skirt.vertices))])
    return Garment(np.vstack([skirt.vertices, centre]), np.vstack([skirt.faces, fan]))


def with_pocket(skirt: Garment) -> Garment:
    """A skirt with a copy of a patch of its front, tilted so that the patch's lower edge is sunk through the cloth."""
    x, y, z = skirt.vertices.T
    height = y.max() - 0.25
    patch = (np.abs(x) < 0.07) & (np.abs(y - height) < 0.06) & (z > 0)
    used, faces = topology.submesh(skirt.faces[patch[skirt.faces].all(1)])
    pocket = skirt.vertices[used] + np.outer(y[used] - height + 0.021, [0, 0, 0.12])
    return Garment(np.vstack([skirt.vertices, pocket]), np.vstack([skirt.faces, faces + len(skirt.vertices)]))


def forearm(avatar: Avatar) -> tuple[Array, Array]:
    """The left wrist, and the direction from the elbow to it."""
    wrist = avatar.skeleton.at("LeftHand")
    return wrist, unit(wrist - avatar.skeleton.at("LeftForeArm"))


def with_fingers(avatar: Avatar, fan: float, length: float) -> Fingered:
    """With a left hand of five rigged fingers, `fan` radians apart and `length` metres long."""
    rig = avatar.skeleton
    wrist, along = forearm(avatar)
    across = unit(np.array([0, 0, 1]) - along[2] * along)
    names = list(rig.names)
    parents = list(rig.parents)
    joints = list(rig.joints)
    fields = [round_cone(wrist, wrist + 0.075 * along + k * across, (0.02, 0.012)) for k in (-0.03, -0.01, 0.01, 0.03)]
    knuckles = [(0.03, 0.03, 0.9), *((0.085, 0.036 - 0.024 * k, fan * (1.5 - k)) for k in range(4))]
    for digit, (forward, sideways, angle) in enumerate(knuckles):
        base = wrist + forward * along + sideways * across
        direction = np.cos(angle) * along + np.sin(angle) * across
        fields.append(round_cone(base, base + length * direction, (0.008, 0.007)))
        parents += [rig.roles["LeftHand"], len(names), len(names) + 1]
        names += [f"digit{digit}_{k}" for k in range(3)]
        joints += [base + k / 3 * length * direction for k in range(3)]
    low = wrist - [0.04, 0.2, 0.1]
    hand, quads = quad_mesh(smooth_union(0.012, *fields), low, wrist + np.array([0.2, 0.04, 0.17]), 0.006, None)

    # Each vertex of the hand is bound to its nearest bone, and the old hand's faces go.
    finger_joints = np.array(joints[len(rig.names) :])
    centres = np.array([wrist + 0.04 * along, *(finger_joints + 0.01 * along)])
    bones = np.array([rig.roles["LeftHand"], *range(len(rig.names), len(names))])
    hand_weights = np.eye(len(names))[bones[np.linalg.norm(hand[:, None] - centres, axis=2).argmin(1)]]
    weights = np.vstack([np.pad(avatar.weights.toarray(), [(0, 0), (0, len(finger_joints))]), hand_weights])
    on_old_hand = avatar.role_weights()[:, ROLES.index("LeftHand")] >= 0.7
    body = avatar.vertices, avatar.faces[~on_old_hand[avatar.faces].all(1)]
    vertices, faces = topology.concatenate_meshes([body, (hand, Mesh.of(hand, quads).faces)])
    used, faces = topology.submesh(faces)
    fingered = make_avatar(vertices[used], faces, names, parents, joints, weights[used])
    return Fingered(fingered, used >= len(avatar.vertices), finger_joints[2::3])


def offset_surface(avatar: Avatar, mask: Array, gap: float) -> Garment:
    """Cloth that lies `gap` metres over the skin of a (V,) mask."""
    used, faces = topology.submesh(avatar.faces[mask[avatar.faces].all(1)])
    return Garment((avatar.vertices + gap * topology.vertex_normals(avatar.vertices, avatar.faces))[used], faces)


def glove(hand: Fingered) -> Garment:
    wrist, along = forearm(hand.avatar)
    return offset_surface(hand.avatar, hand.on_hand & ((hand.avatar.vertices - wrist) @ along > 0.03), 0.001)
