"""Garments and bodies of awkward kinds, made from the samples."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lobofit import Garment, make_avatar
from lobofit.backend.arrays import unit
from lobofit.mesh import topology
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh
from lobofit.samples.fields import limb, melted, quad_mesh
from tests.support import grid


def share(avatar, *roles):
    return avatar.role_weights()[:, [role.endswith(roles) for role in ROLES]].sum(1)


def shell(avatar, chosen, gap):
    """Cloth that lies over some of the skin's vertices."""
    used, faces = topology.submesh(avatar.faces[chosen[avatar.faces].all(1)])
    return Garment((avatar.vertices + gap * topology.vertex_normals(avatar.vertices, avatar.faces))[used], faces)


def meshed(field, low, high, cell, keep=None):
    vertices, quads = quad_mesh(field, low, high, cell, keep)
    return vertices, Mesh.of(vertices, quads).faces


def joined(first, second):
    vertices, faces = second
    return Garment(np.vstack([first.vertices, vertices]), np.vstack([first.faces, faces + len(first.vertices)]))


def with_shell(avatar, vertices, faces, role):
    """The avatar with another closed part, such as armour, on one joint."""
    weights = sparse.eye_array(len(avatar.skeleton.names)).tocsr()[[avatar.skeleton.roles[role]] * len(vertices)]
    return replace(
        avatar,
        vertices=np.vstack([avatar.vertices, vertices]),
        faces=np.vstack([avatar.faces, faces + len(avatar.vertices)]),
        weights=sparse.vstack([avatar.weights, weights]).tocsr(),
    )


def rerigged(avatar, **moves):
    """The same skin, with some joints put elsewhere."""
    transforms = avatar.skeleton.transforms.copy()
    for role, move in moves.items():
        transforms[avatar.skeleton.roles[role], :3, 3] += move
    return replace(avatar, skeleton=replace(avatar.skeleton, transforms=transforms))


def forearm(avatar):
    """The left wrist, and the way from the elbow to it."""
    wrist = avatar.skeleton.at("LeftHand")
    return wrist, unit(wrist - avatar.skeleton.at("LeftForeArm"))


def with_fingers(avatar, fan, length):
    """A left hand with five fingers, `fan` radians apart; and the joints at their tips."""
    rig, (wrist, along) = avatar.skeleton, forearm(avatar)
    across = unit(np.array([0, 0, 1]) - along[2] * along)
    names, parents, joints = list(rig.names), list(rig.parents), list(rig.joints)
    fields = [limb(wrist, wrist + 0.075 * along + k * across, (0.02, 0.012)) for k in (-0.03, -0.01, 0.01, 0.03)]
    for digit, (forward, side, angle) in enumerate(
        [(0.03, 0.03, 0.9), *((0.085, 0.036 - 0.024 * k, fan * (1.5 - k)) for k in range(4))]
    ):
        base, way = wrist + forward * along + side * across, np.cos(angle) * along + np.sin(angle) * across
        fields.append(limb(base, base + length * way, (0.008, 0.007)))
        parents += [rig.roles["LeftHand"], len(names), len(names) + 1]
        names += [f"digit{digit}_{k}" for k in range(3)]
        joints += [base + k / 3 * length * way for k in range(3)]
    hand, faces = meshed(melted(0.012, *fields), wrist - [0.04, 0.2, 0.1], wrist + np.array([0.2, 0.04, 0.17]), 0.006)
    bones = np.array([wrist + 0.04 * along, *(np.array(joints[len(rig.names) :]) + 0.01 * along)])
    owners = np.array([rig.roles["LeftHand"], *range(len(rig.names), len(names))])
    weights = np.eye(len(names))[owners[np.linalg.norm(hand[:, None] - bones, axis=2).argmin(1)]]
    kept = avatar.faces[(share(avatar, "LeftHand")[avatar.faces] < 0.7).any(1)]
    weights = np.vstack([np.pad(avatar.weights.toarray(), [(0, 0), (0, 15)]), weights])
    vertices, faces = np.vstack([avatar.vertices, hand]), np.vstack([kept, faces + len(avatar.vertices)])
    used, faces = topology.submesh(faces)
    made = make_avatar(vertices[used], faces, names, parents, joints, weights[used])
    return made, used >= len(avatar.vertices), np.array(joints[len(rig.names) + 2 :: 3])


def top_hat(avatar):
    top = avatar.vertices[avatar.vertices[:, 1].argmax()]
    crown = limb(top - [0, 0.09, -0.004], top + np.array([0, 0.04, 0.004]), (0.084, 0.084), 1.12)
    return Garment(*meshed(crown, top - 0.2, top + 0.2, 0.018, lambda p: p[:, 1] - top[1] + 0.06))


def cape(avatar):
    """It lies on the back of the shoulders, and hangs behind the arms."""
    points, faces = grid(22)
    across, down = 2 * points[:, 0] - 1, points[:, 1]
    x, y = across * (0.12 + 0.42 * down**0.6), avatar.skeleton.at("Neck")[1] - 0.07 - 0.7 * down
    return Garment(np.column_stack([x, y, -0.085 - 0.05 * np.minimum(5 * down, 1) + 0.025 * across**2]), faces)
