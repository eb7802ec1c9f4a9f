"""Matching a body's point cache to its mesh: which vertices it has, in which units and axes, and a frame to rig."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array, norm, unit
from lobofit.constants.animation import BodyCache
from lobofit.errors import InputError
from lobofit.io.avatars import load_avatar
from lobofit.io.axes import AXES, UNITS, axes_rotation, describe, nearest_axis
from lobofit.io.caches import open_frames, read_frames
from lobofit.io.scenes import mesh_of
from lobofit.mesh.topology import vertex_areas
from lobofit.model.avatar import Avatar
from lobofit.model.roles import ROLES
from lobofit.model.scene import Frames, Scene
from lobofit.model.space import Placement
from lobofit.rig.mean_pose import mean_shape, unposed


def body_frames(rest: Avatar, scene: Scene, path: Path, allow_outside: bool) -> Frames:
    """A cache of the avatar's vertices. The file may have just those, or all of the `scene` that they came from."""
    count = len(rest.vertices)
    in_file = len(mesh_of(scene).vertices)
    if in_file != count:
        unchecked = open_frames(path, allow_outside, count)
        if unchecked.count and len(unchecked.read(0)) != count:
            whole = read_frames(path, in_file, allow_outside, rest.name)
            return replace(whole, read=lambda sample: whole.read(sample)[rest.kept])
    return read_frames(path, count, allow_outside, rest.name)


def _strains(rest: Avatar, points: Array) -> Array:
    """(E,) the log of each edge's length among (V, 3) points, over its length at rest."""
    before, after = (norm(p[rest.faces[:, 0]] - p[rest.faces[:, 1]]) for p in (rest.vertices, points))
    return np.log(after[before > 0].clip(1e-30) / before[before > 0])


def size_ratio(rest: Avatar, points: Array) -> float:
    """The size of a pose with these (V, 3) points over the avatar's, by the median edge. It is 1 if they are close."""
    ratio = float(np.exp(np.median(_strains(rest, points))))
    return 1.0 if abs(ratio - 1) < BodyCache.SAME_SIZE else ratio


def in_cache_space(rest: Avatar, cache: Frames, path: Path, infer_up: bool) -> Avatar:
    """The avatar with its cache's units and axes as its `placement`. Raises InputError if it is another mesh's."""
    first = rest.placement.inverse()(cache.read(0))
    strains = _strains(rest, first)
    spread = np.quantile(np.abs(strains - np.median(strains)), BodyCache.EDGE_QUANTILE)
    if spread > np.log(BodyCache.MAX_STRAIN) or not np.ptp(first, axis=0).all():
        cause = f"it has as many vertices as {rest.name}, but they are others, or in another order"
        raise InputError(f"{path}: {cause}. Export both from one mesh, and keep the vertex order.", named=True)
    scale = _units_per_metre(rest.placement.scale, size_ratio(rest, first))
    rotation = _axes(rest, cache, scale) if infer_up else rest.placement.rotation
    placement = Placement(scale, rotation)
    if np.array_equal(placement.matrix(), rest.placement.matrix()):
        return rest
    note = f"its cache is not in its mesh's space, and results follow the cache: {describe(placement)}"
    return replace(rest, placement=placement, notes=(*rest.notes, note))


def _units_per_metre(of_mesh: float, ratio: float) -> float:
    """Of a cache whose numbers are `ratio` times the mesh's. What no change of units explains is a change of size."""
    for units in (of_mesh, *(1 / metres for metres in UNITS.values())):
        if abs(ratio * of_mesh / units - 1) < BodyCache.SAME_SIZE:
            return units
    return of_mesh * 10.0 ** round(np.log10(ratio))


def _axes(rest: Avatar, cache: Frames, units_per_metre: float) -> Array:
    """The rotation from Y up to the cache's axes: the mesh's, unless the cache has another of Y and Z up.

    A swimmer lies along Z where Y is up, as a standing body does where Z is. So a file that does not say must also
    have the soles at zero.
    """
    of_mesh = nearest_axis(rest.placement.rotation[:, 1])
    weights = rest.role_weights()
    feet, neck = (weights @ np.isin(ROLES, roles) for roles in (("LeftFoot", "RightFoot"), ("Neck", "Head")))
    frames = [cache.read(frame) for frame in _sampled(cache)]
    upwards = unit(np.array([neck @ points / neck.sum() - feet @ points / feet.sum() for points in frames]))
    up = nearest_axis(upwards.mean(0))
    soles = np.median([(points @ AXES[up]).min() for points in frames]) / units_per_metre
    stands = np.median(upwards @ AXES[up]) > BodyCache.UPRIGHT_COSINE
    is_confirmed = up == f"+{cache.up}" if cache.up else abs(soles) < BodyCache.ON_FLOOR * rest.skeleton.size
    is_other = up != of_mesh and up in ("+y", "+z") and stands and is_confirmed
    return axes_rotation(AXES[up]) if is_other else rest.placement.rotation


def _sampled(cache: Frames) -> list[int]:
    return np.unique(np.linspace(0, cache.count - 1, BodyCache.SAMPLED_FRAMES).round().astype(int)).tolist()


def rest_from_frames(file: Path, scene: Scene, path: Path, options: dict[str, Any]) -> Avatar:
    """The rest pose of a cache that is its own mesh: its first frame, its mean pose, or any other that can be rigged.

    No frame of a walk has two sides alike, as estimating a rig needs, but its mean pose does.
    """
    try:
        return load_avatar(file, scene=scene, **options)
    except InputError as error:
        if options.get("joints") or error.os_error:
            raise
        refusal = error
    mesh = mesh_of(scene)
    cache = read_frames(path, len(mesh.vertices), options.get("allow_outside", False), str(file))
    frames = [cache.read(frame) for frame in _sampled(cache)]

    def rigged(points: Array) -> Avatar:
        return load_avatar(file, scene=replace(scene, mesh=replace(mesh, vertices=points)), **options)

    with suppress(InputError):
        mean = rigged(mean_shape(frames, vertex_areas(mesh.vertices, mesh.faces)))
        return unposed(mean, [mean.placement.inverse()(points[mean.kept]) for points in frames])
    for points in sorted(frames[1:], key=lambda points: -points.var(0).sum())[: BodyCache.RIG_TRIES]:
        with suppress(InputError):
            return rigged(points)
    raise InputError(f"{refusal} Nor can its other frames be rigged. Give a standing pose as `mesh`.", named=True)
