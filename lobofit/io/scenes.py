"""Reading a file of any format as a Scene, and selecting its parts by name."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing
from lobofit.io.files import check_file
from lobofit.io.formats import able_to, format_of
from lobofit.model.motion import Clip
from lobofit.model.scene import Mesh, Scene


def read_scene(path: Path, allow_outside: bool = False, betas: Sequence[float] = (), name: str = "") -> Scene:
    """Parse a file. Damage raises InputError, now or when a clip is read. `name` replaces the path in messages."""
    name = name or str(path)
    with parsing(name):
        scene = _parse(path, allow_outside, betas)
    return replace(scene, clips={title: partial(_read_clip, name, read) for title, read in scene.clips.items()})


def _read_clip(file_name: str, read: Callable[[], Clip]) -> Clip:
    """Keys are parsed on demand, so evaluating the clip at a time counts as parsing too."""
    with parsing(file_name):
        clip = read()
        if not (0 < clip.fps < np.inf and 0 <= clip.duration < np.inf):
            raise InputError("the times of its clip's keys are not numbers in rising order. Export it again.")
    points = parsing(file_name)(clip.points) if clip.points else None
    return replace(clip, at=parsing(file_name)(clip.at), points=points)


def _parse(path: Path, allow_outside: bool, betas: Sequence[float]) -> Scene:
    file_format = format_of(check_file(path, format_of(path).streamed))
    if len(betas) and file_format.read_shaped:
        return file_format.read_shaped(path, betas)
    if file_format.read:
        return file_format.read(path, allow_outside)
    if path.suffix.lower() in (".pkl", ".pickle", ".pt"):
        raise InputError("pickles can run code, and are never loaded. Use the model's .npz file.")
    raise InputError(f"its format is not known. Export one of {able_to('read')}.")


def mesh_of(scene: Scene) -> Mesh:
    if scene.mesh is None:
        raise InputError("it has no faces. Export the surface, not only points, joints or motion.")
    return scene.mesh


def select_clip(scene: Scene, name: str | None) -> Clip:
    """The clip of that name, or else the only one."""
    # Exporters put the armature's name before a clip's, as in `Armature|walk`.
    matching = [name] if name in scene.clips else [own for own in scene.clips if not name or name in own.split("|")]
    if len(matching) != 1:
        cause = f"no one clip is named {name!r}" if name else "it has several clips"
        raise InputError(f"{cause}. Set `clip` to one of: {', '.join(scene.clips) or 'none, for it has no clips'}.")
    return scene.clips[str(matching[0])]()


def clip_lengths(scene: Scene) -> dict[str, str]:
    """Each clip's frame count and rate, in words."""
    lengths = {}
    for name, read in scene.clips.items():
        try:
            clip = read()
            rate = f"at {clip.fps:g} a second" if clip.timed else "with no rate"
            lengths[name] = f"{clip.frames(clip.fps):,} frames {rate}"
        except InputError as error:
            lengths[name] = f"unusable: {error}"
    return lengths


def select_polygons(mesh: Mesh, patterns: Sequence[str], setting: str) -> Array:
    """A (P,) mask of the polygons whose object, group or material matches a glob pattern, in any letter case.

    A group hides a material of the same name. A pattern that matches nothing is an error, which names `setting`.
    """
    materials = [(material.name, np.flatnonzero(mesh.slots == k)) for k, material in enumerate(mesh.materials)]
    parts = [*((name, polygons) for name, polygons in materials if name not in mesh.groups), *mesh.groups.items()]
    mask = np.zeros(len(mesh.sizes), bool)
    for pattern in patterns:
        matches = [
            polygons for name, polygons in parts if name == pattern or fnmatchcase(name.lower(), pattern.lower())
        ]
        if not matches:
            part_names = ", ".join(dict(parts)) or "unnamed"
            raise InputError(f"`{setting}` names {pattern!r}, but its parts are: {part_names}.")
        mask[np.concatenate(matches)] = True
    return mask
