"""Garments and bodies of awkward kinds, made from the samples."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from lobofit import Garment
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh
from lobofit.samples.fields import quad_mesh
from tests.support import grid


def share(avatar, *roles):
    return avatar.role_weights()[:, [role.endswith(roles) for role in ROLES]].sum(1)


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


def cape(avatar):
    """It lies on the back of the shoulders, and hangs behind the arms."""
    points, faces = grid(22)
    across, down = 2 * points[:, 0] - 1, points[:, 1]
    x, y = across * (0.12 + 0.42 * down**0.6), avatar.skeleton.at("Neck")[1] - 0.07 - 0.7 * down
    return Garment(np.column_stack([x, y, -0.085 - 0.05 * np.minimum(5 * down, 1) + 0.025 * across**2]), faces)
