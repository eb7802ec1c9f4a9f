"""Loading a garment into its source avatar's space."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import norm
from lobofit.constants.loading import GarmentFile
from lobofit.errors import InputError, reading
from lobofit.io.scenes import mesh_of, read_scene, select_polygons
from lobofit.io.seating import avatar_polygons, find_placement
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.scene import Scene
from lobofit.prepare.body import body_of


def load_garment(
    path: str | Path,
    source: Avatar,
    *,
    units: str | float | None = None,
    up: str | None = None,
    facing: str | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    allow_outside: bool = False,
) -> Garment:
    """Read a garment that was made for `source`. Units and axes that are not given are those in which it fits there."""
    scene = read_scene(Path(path), allow_outside, name=str(path))
    return place_garment(scene, str(path), source, units, up, facing, include, exclude)


def place_garment(
    scene: Scene,
    name: str,
    source: Avatar,
    units: str | float | None,
    up: str | None,
    facing: str | None,
    include: Sequence[str],
    exclude: Sequence[str],
) -> Garment:
    """The chosen parts of a scene, in metres with Y up, on `source`. Without `include`, a copy of it is left out."""
    with reading(name):
        file_mesh = mesh_of(scene)
        body = body_of(source)
        notes = list(scene.notes)
        polygons = select_polygons(file_mesh, include, "include") if include else np.ones(len(file_mesh.sizes), bool)
        polygons &= ~select_polygons(file_mesh, exclude, "exclude")
        to_file = find_placement(file_mesh, polygons, body, units, up, facing)
        is_avatar = np.zeros_like(polygons) if include else avatar_polygons(file_mesh, body, to_file) & polygons
        if is_avatar.any():
            if (is_avatar == polygons).all():
                raise InputError(
                    f"it is the avatar {source.name} itself. Give the garment, or name its part in `include`."
                )
            notes.append(f"it holds the avatar as well: {is_avatar.sum():,} faces are left out (see `include`)")
            polygons &= ~is_avatar
        elif to_file.shift.any():
            notes.append(f"it was saved {norm(to_file.shift) / to_file.scale:.2f} m from its place, and is put back")
        unused_share = 1 - len(np.unique(file_mesh.corners)) / len(file_mesh.vertices)
        if unused_share > GarmentFile.UNUSED_VERTICES and scene.text is not None:
            notes.append(f"{unused_share:.0%} of its vertices are in no face. Is the file cut off?")
        mesh = file_mesh
        file_indices = None
        if not polygons.all():
            mesh, file_indices = file_mesh.only(polygons)
            scene = replace(scene, mesh=mesh, text=None)
        vertices = to_file.inverse()(mesh.vertices)
        return Garment(vertices, mesh.faces, name, scene, to_file, file_indices, len(file_mesh.vertices), tuple(notes))
