"""Reading a garment."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import norm
from lobofit.errors import InputError, reading
from lobofit.io.scenes import mesh_of, named, read_scene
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
    """Read a garment that was made for `source`. Its units and axes are those in which it sits there."""
    with reading(path):
        return seat_garment(
            read_scene(Path(path), allow_outside), str(path), source, units, up, facing, include, exclude
        )


def seat_garment(
    scene: Scene,
    name: str,
    source: Avatar,
    units: str | float | None,
    up: str | None,
    facing: str | None,
    include: Sequence[str],
    exclude: Sequence[str],
) -> Garment:
    with reading(name):
        whole, body, notes = mesh_of(scene), body_of(source), list(scene.notes)
        polygons = (named(whole, include, "include") | (not include)) & ~named(whole, exclude, "exclude")
        to_file = find_placement(whole, polygons, body, units, up, facing)
        if not include and (worn := avatar_polygons(whole, body, to_file) & polygons).any():
            if (worn == polygons).all():
                raise InputError(
                    f"it is the avatar {source.name} itself. Give the garment, or name its part in `include`."
                )
            notes.append(f"it holds the avatar as well: {worn.sum():,} faces are left out (see `include`)")
            polygons &= ~worn
        elif to_file.shift.any():
            notes.append(f"it was saved {norm(to_file.shift) / to_file.scale:.2f} m from its place, and is put back")
        if (unused := 1 - len(np.unique(whole.corners)) / len(whole.vertices)) > 0.05 and scene.text is not None:
            notes.append(f"{unused:.0%} of its vertices are in no face. Is the file cut off?")
        mesh, kept = whole, None
        if not polygons.all():
            mesh, kept = whole.only(polygons)
            scene = replace(scene, mesh=mesh, text=None)
        vertices = to_file.inverse()(mesh.vertices)
        return Garment(vertices, mesh.faces, name, scene, to_file, kept, len(whole.vertices), tuple(notes))
