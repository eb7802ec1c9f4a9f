"""Writing a refitted garment, in its target's units and axes."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.files import write_whole
from lobofit.io.formats import format_of
from lobofit.io.looks import features
from lobofit.io.output import Animation, Files, Output
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.scene import Scene
from lobofit.model.settings import RESULT_FORMATS
from lobofit.model.space import Placement
from lobofit.prepare.body import body_of
from lobofit.prepare.weights import cloth_weights


class LossWarning(UserWarning):
    """A file was written without something that its format cannot hold."""


def result_format(name: str | Path) -> str:
    if (kind := Path(name).suffix.lower()[1:]) not in RESULT_FORMATS:
        raise InputError(f"{name}: results can be written as {', '.join(RESULT_FORMATS)}. Change the extension.", True)
    return kind


def result_space(name: str | Path, target: Avatar) -> Placement:
    """From metres with Y up to a result's coordinates. A GLB stays so, unless its target is a glTF file too."""
    return Placement() if format_of(name).metric and format_of(target.name) != format_of(name) else target.placement


def checked_vertices(garments: Sequence[Garment], vertices: Sequence[Array]) -> list[Array]:
    """Each layer's (V, 3) refitted vertices."""
    if len(vertices) != len(garments):
        raise InputError(f"vertices: give a list with one array for each of the {len(garments)} layers", named=True)
    layers = [np.asarray(points, float) for points in vertices]
    for garment, points in zip(garments, layers, strict=True):
        if points.shape != garment.vertices.shape:
            raise InputError(f"{garment.name}: `vertices` is {points.shape}, not {garment.vertices.shape}.", True)
        if not np.isfinite(points).all():
            raise InputError(f"{garment.name}: some of `vertices` are not numbers. See the result's `error`.", True)
    return layers


def skin_weights(garment: Garment, vertices: Array, target: Avatar, given: Array | None = None) -> Array:
    """(V, J) for every result that has a skin: those given, or else the target's own, smoothed over the cloth."""
    if given is None:
        return cloth_weights(vertices, garment.faces, body_of(target))
    weights, shape = np.asarray(given, float), (len(vertices), len(target.skeleton.names))
    if weights.shape != shape:
        raise InputError(
            f"{garment.name}: `weights` is {weights.shape}, not its vertices by the joints, {shape}.", True
        )
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(1).all()):
        raise InputError(f"{garment.name}: each vertex needs `weights` that are not negative, nor all zero.", True)
    return weights / weights.sum(1, keepdims=True)


def lost_in(name: str | Path, garment: Garment) -> str | None:
    """What of a garment's looks a file of this name cannot hold, in words."""
    kind = format_of(name)
    if kind.name == "OBJ" and garment.scene and (garment.scene.text or garment.scene.companions):
        return None  # its own library is copied
    lost = [feature for feature in features(garment.mesh) if not feature.startswith(kind.holds)]
    return f"left out of the {kind.name} result: {', '.join(lost)}" if lost else None


def encode(name: str, garment: Garment, vertices: Array, target: Avatar, weights: Array | None = None) -> Files:
    result_format(name)
    write, space = format_of(name).write, result_space(name, target)
    assert write
    mesh = replace(garment.mesh.checked(), vertices=space(vertices))
    title, skeleton = Path(garment.name).stem, target.skeleton.moved(space)
    return write(
        Output(
            name,
            title,
            mesh,
            space,
            garment.scene or Scene(),
            skeleton,
            lambda: skin_weights(garment, vertices, target, weights),
        )
    )


def encode_animation(name: str, animation: Animation) -> Files:
    """A sequence as one file, with the moving body."""
    if not (write := format_of(name).write_animation):
        raise InputError(f"{name}: a sequence with its body can be written as GLB or USD. Change the extension.", True)
    return write(name, animation, result_space(name, animation.target))


def protect(path: Path, inputs: list[tuple[str, str]]) -> None:
    """Refuse to write over any of these roles' files."""
    for role, name in inputs:
        if path.exists() and Path(name).exists() and path.samefile(name):
            raise InputError(f"{path}: this is {role}, and an input is never overwritten. Choose another name.", True)


def save_garment(
    path: str | Path, garment: Garment, vertices: Array, target: Avatar, *, weights: Array | None = None
) -> None:
    """Write `garment` with refitted vertices, as the extension says. Its materials go beside it.

    A GLB is skinned by `weights`, if they are given. What the format cannot hold is named in a `LossWarning`.
    """
    protect(path := Path(path), [("the garment", garment.name), ("the target", target.name)])
    (vertices,) = checked_vertices([garment], [vertices])
    with reading(path):
        for name, content in encode(path.name, garment, vertices, target, weights).items():
            write_whole(path.with_name(name), content)
    if lost := lost_in(path, garment):
        warnings.warn(f"{path}: {lost}", LossWarning, stacklevel=2)
