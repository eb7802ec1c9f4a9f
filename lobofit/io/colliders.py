"""Other meshes that cloth rests on, such as a chair."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.constants.cloth import Colliders
from lobofit.errors import InputError, reading
from lobofit.io.axes import axes_rotation, axis, metres_in
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.mesh.repair import outward_faces
from lobofit.model.avatar import Avatar, Collider


def with_collider(
    avatar: Avatar,
    path: str | Path,
    *,
    units: str | float | None = None,
    up: str | None = None,
    allow_outside: bool = False,
) -> Avatar:
    """The avatar with one more solid object that stands still. Its poses keep it, and their cloth rests on it.

    Units and an up axis that are neither given nor declared by the file are those of the avatar's file.
    """
    path = Path(path)
    scene = read_scene(path, allow_outside)
    to_file = avatar.placement
    with reading(path):
        mesh = mesh_of(scene).checked()
        metres = scene.metres if units is None else metres_in(units)
        points = mesh.vertices * (metres * to_file.scale if metres else 1)
        if up := up or scene.up:
            points = points @ axes_rotation(axis(up, "up")) @ axes_rotation(to_file.rotation[:, 1]).T
        vertices = to_file.inverse()(points)
        extent = np.ptp(vertices, axis=0).max()
        if not Colliders.SIZES[0] < extent / avatar.skeleton.size < Colliders.SIZES[1]:
            raise InputError(f"beside {avatar.name} it would be {extent:.3g} m across. Give its `units`.")
        collider = Collider(vertices, outward_faces(vertices, mesh.faces))
    return replace(avatar, colliders=(*avatar.colliders, collider))
