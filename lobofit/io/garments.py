"""Loading a garment into its source avatar's space."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, norm
from lobofit.constants.loading import GarmentFile
from lobofit.errors import InputError, listed, parsing, reading
from lobofit.io.formats import format_of
from lobofit.io.scenes import mesh_of, read_scene, select_polygons
from lobofit.io.seating import find_placement, holds_source
from lobofit.io.skin_parts import avatar_polygons, skin_parts
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import Placement
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.undress import coincident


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
    scene = read_garment_scene(path, allow_outside)
    return replace(place_garment(scene, str(path), source, units, up, facing, include, exclude), source=source)


def read_garment_scene(path: str | Path, allow_outside: bool) -> Scene:
    """A file's scene, with its morph targets."""
    scene = read_scene(Path(path), allow_outside, name=str(path))
    add_morphs = format_of(path).add_morphs
    with parsing(path):
        return add_morphs(scene, Path(path), allow_outside) if add_morphs else scene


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
    """The chosen parts of a scene, in metres with Y up, on `source`. Without `include`, any skin is left out."""
    with reading(name):
        file_mesh = mesh_of(scene)
        body = body_of(source)
        notes = list(scene.notes)
        polygons = np.ones(len(file_mesh.sizes), bool)
        if include and "*" not in include:  # which also takes the faces that have no name
            polygons = select_polygons(file_mesh, include, "include")
        polygons &= ~select_polygons(file_mesh, exclude, "exclude")
        to_file = find_placement(file_mesh, polygons, body, units, up, facing)
        standard = replace(file_mesh.checked(), vertices=body.standard(to_file.inverse()(file_mesh.vertices)))
        has_source = holds_source(standard.vertices, body)
        is_avatar = np.zeros_like(polygons) if include else avatar_polygons(standard, polygons, body)
        if is_avatar.any():
            if (is_avatar == polygons).all():
                raise InputError(_only_the_avatar(file_mesh, source))
            polygons &= ~is_avatar
            rest = [group for group, members in file_mesh.groups.items() if polygons[members].any()]
            leaving = f", which leaves {listed(rest)}" if rest else ""
            notes.append(
                f"it holds the avatar as well: {is_avatar.sum():,} faces are left out{leaving} (see `include`)"
            )
        elif to_file.shift.any() and not has_source:
            notes.append(f"it was saved {norm(to_file.shift) / to_file.scale:.2f} m from its place, and is put back")
        if not include:
            skin = skin_parts(standard, polygons, body)
            polygons &= ~skin.polygons
            if skin.names:
                count = skin.polygons.sum()
                notes.append(f"its skin is left out: {count:,} faces of {listed(skin.names)} (see `include`)")
            if skin.doubtful:
                notes.append(f"exactly on the skin, and kept as cloth: {listed(skin.doubtful)} (see `exclude`)")
        unused_share = 1 - len(np.unique(file_mesh.corners)) / len(file_mesh.vertices)
        if unused_share > GarmentFile.UNUSED_VERTICES and scene.text is not None:
            notes.append(f"{unused_share:.0%} of its vertices are in no face. Is the file cut off?")
        file_indices = None
        others = standard.vertices[np.unique(standard.corners[~polygons.repeat(standard.sizes)])]
        if not polygons.all():
            scene, file_indices = scene.only(polygons)
        mesh = mesh_of(scene)
        vertices = to_file.inverse()(mesh.vertices)
        if has_source:
            scene = replace(scene, picked=~coincident(body.standard(vertices), others))
        scene = replace(scene, own_joints=_own_joints(scene, to_file, vertices, body))
        return Garment(vertices, mesh.faces, name, scene, to_file, file_indices, len(file_mesh.vertices), tuple(notes))


def _only_the_avatar(mesh: Mesh, source: Avatar) -> str:
    names = list(dict.fromkeys([*mesh.groups, *(material.name for material in mesh.materials)]))
    parts = f" Its parts are: {listed(names, GarmentFile.LISTED_PARTS)}." if names else ""
    return f"it is the avatar {source.name} itself. Give the garment, or name its part in `include`.{parts}"


def _own_joints(scene: Scene, to_file: Placement, vertices: Array, body: Body) -> tuple[str, ...]:
    """The joints that move the garment and are not the body's, by name or by place.

    The body's joints are those that have a role, or move some of the source other than this garment.
    """
    if scene.skeleton is None or scene.weights is None or scene.props is None or scene.props.all():
        return ()
    rig = body.skeleton
    is_skin = ~coincident(body.solid.vertices, body.standard(vertices))
    is_bodily = body.avatar.weights[is_skin].sum(0) > 0
    is_bodily[list(rig.roles.values())] = True
    bodily_names = {rig.names[joint].rpartition(":")[2] for joint in np.flatnonzero(is_bodily)}
    joints = np.flatnonzero(scene.weights[~scene.props].sum(0) > 0)
    places = body.standard(to_file.inverse()(scene.skeleton.joints[joints]))
    is_apart = cKDTree(rig.joints[is_bodily]).query(places)[0] > GarmentFile.SAME_JOINT
    names = (scene.skeleton.names[joint] for joint in joints[is_apart])
    return tuple(name for name in names if name.rpartition(":")[2] not in bodily_names)
