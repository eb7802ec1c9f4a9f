"""Writing a refitted garment, in its target's units and axes."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, listed, reading
from lobofit.io.files import write_atomically
from lobofit.io.formats import format_of
from lobofit.io.looks import features
from lobofit.io.output import Animation, Files, Output
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.scene import Scene, mapped_morphs
from lobofit.model.settings import RESULT_FORMATS
from lobofit.model.space import Placement
from lobofit.prepare.body import body_of
from lobofit.prepare.morphs import carried_morphs
from lobofit.prepare.weights import cloth_weights


class LossWarning(UserWarning):
    """A file was written without something that its format cannot hold."""


def result_format(name: str | Path) -> str:
    """The extension of a file name, without its dot. Raises an `InputError` if results cannot be written so."""
    extension = Path(name).suffix.lower()[1:]
    if extension not in RESULT_FORMATS:
        raise InputError(
            f"{name}: results can be written as {', '.join(RESULT_FORMATS)}. Change the extension.", named=True
        )
    return extension


def result_space(name: str | Path, target: Avatar) -> Placement:
    """The transform from metres with Y up to a result file's coordinates, which are those of the target's file.

    glTF specifies metres with Y up, so a GLB stays in those, unless the target came from a glTF file too.
    """
    return Placement() if format_of(name).metric and format_of(target.name) != format_of(name) else target.placement


def checked_vertices(garments: Sequence[Garment], vertices: Sequence[Array]) -> list[Array]:
    """Check that `vertices` has one finite (V, 3) array for each garment, and return them as floats."""
    if len(vertices) != len(garments):
        raise InputError(f"vertices: give a list with one array for each of the {len(garments)} layers", named=True)
    layers = [np.asarray(points, float) for points in vertices]
    for garment, points in zip(garments, layers, strict=True):
        if points.shape != garment.vertices.shape:
            raise InputError(f"{garment.name}: `vertices` is {points.shape}, not {garment.vertices.shape}.", named=True)
        if not np.isfinite(points).all():
            raise InputError(
                f"{garment.name}: some of `vertices` are not numbers. See the result's `error`.", named=True
            )
    return layers


def skin_weights(garment: Garment, vertices: Array, target: Avatar, given: Array | None = None) -> Array:
    """The (V, J) skin weights to write with a refitted garment.

    They are `given`, validated and normalised, or else the target's weights transferred to the cloth and smoothed.
    """
    if given is None:
        return cloth_weights(vertices, garment.faces, body_of(target))
    weights = np.asarray(given, float)
    shape = (len(vertices), len(target.skeleton.names))
    if weights.shape != shape:
        raise InputError(
            f"{garment.name}: `weights` is {weights.shape}, not its vertices by the joints, {shape}.", named=True
        )
    if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any(1).all()):
        raise InputError(
            f"{garment.name}: each vertex needs `weights` that are not negative, nor all zero.", named=True
        )
    return weights / weights.sum(1, keepdims=True)


def lost_in(name: str | Path, garment: Garment) -> str | None:
    """A note that lists what the garment's file has, and a result in the format of `name` lacks. None if nothing."""
    file_format = format_of(name)
    scene = garment.scene or Scene()
    if file_format.name == "OBJ" and (scene.text or scene.companions):
        return None  # an OBJ's material library is copied as it is
    rigging = {"morph targets": scene.morphs, "its own bones": scene.own_joints, "animations": scene.clips}
    named = [f"{kind} ({listed(list(names))})" for kind, names in rigging.items() if names]
    lost = [feature for feature in (*features(garment.mesh), *named) if not feature.startswith(file_format.holds)]
    return f"left out of the {file_format.name} result: {', '.join(lost)}" if lost else None


def encode(name: str, garment: Garment, vertices: Array, target: Avatar, weights: Array | None = None) -> Files:
    """The files of one refitted garment, in the format of `name`. `vertices` is (V, 3), in metres with Y up."""
    result_format(name)
    write = format_of(name).write
    assert write
    space = result_space(name, target)
    output = Output(
        name=name,
        title=Path(garment.name).stem,
        mesh=replace(garment.mesh.checked(), vertices=space(vertices)),
        space=space,
        origin=garment.scene or Scene(),
        skeleton=target.skeleton.moved(space),
        weights=lambda: skin_weights(garment, vertices, target, weights),
        morphs=lambda: mapped_morphs(carried_morphs(garment, vertices, body_of(target)), space.matrix()),
    )
    return write(output)


def encode_animation(name: str, animation: Animation) -> Files:
    """A whole sequence, with its moving body, as one file in the format of `name`, and any textures beside it."""
    write = format_of(name).write_animation
    if not write:
        raise InputError(
            f"{name}: a sequence with its body can be written as GLB, USD or Alembic. Change the extension.", named=True
        )
    return write(name, animation, result_space(name, animation.target))


def protect(path: Path, inputs: list[tuple[str, str]]) -> None:
    """Raise an `InputError` if `path` is one of the inputs. Each is a label, such as "the target", and a path."""
    for label, name in inputs:
        if path.exists() and Path(name).exists() and path.samefile(name):
            raise InputError(
                f"{path}: this is {label}, and an input is never overwritten. Choose another name.", named=True
            )


def save_garment(
    path: str | Path, garment: Garment, vertices: Array, target: Avatar, *, weights: Array | None = None
) -> None:
    """Write `garment` with its (V, 3) refitted vertices, in the format of the path's extension.

    Material and texture files are written beside it. A GLB is skinned by (V, J) `weights` if they are given, and
    otherwise by the target's. A `LossWarning` names whatever the format cannot hold.
    """
    path = Path(path)
    protect(path, [("the garment", garment.name), ("the target", target.name)])
    (vertices,) = checked_vertices([garment], [vertices])
    with reading(path):
        for name, content in encode(path.name, garment, vertices, target, weights).items():
            write_atomically(path.with_name(name), content)
    if lost := lost_in(path, garment):
        warnings.warn(f"{path}: {lost}", LossWarning, stacklevel=2)
