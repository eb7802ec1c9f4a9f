"""How an input is understood, in words and as a picture."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL.Image import Image

from lobofit.collision.exact import self_crossings
from lobofit.errors import InputError, reading
from lobofit.io.avatars import load_motion
from lobofit.io.axes import describe
from lobofit.io.caches import mesh_file, open_frames
from lobofit.io.indices import resolve_fit
from lobofit.io.scenes import clip_lengths, mesh_of, read_scene
from lobofit.io.seating import find_embedded_body
from lobofit.mesh.repair import defects
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.scene import Mesh, Scene
from lobofit.model.settings import Settings
from lobofit.prepare.body import Body
from lobofit.prepare.doubts import motion_doubts, rig_doubts
from lobofit.prepare.garment import prepare
from lobofit.preview.pictures import CLOTH, MARK, Shape, draw, dressed, front_of, sheet
from lobofit.rig.bones import shared_bones
from pipeline.config.schema import AvatarConfig, GarmentConfig, PoseConfig
from pipeline.planning import outfit_loading
from pipeline.planning import reading as cached
from pipeline.planning.inputs import Input
from pipeline.planning.timelines import Timeline

Findings = tuple[list[str], Callable[[], Image] | None]


def avatar(body: Avatar, path: Path | None = None) -> Findings:
    rig = body.skeleton
    lines = [
        f"an avatar of {len(body.vertices):,} vertices, {np.ptp(body.vertices[:, 1]):.2f} m high",
        describe(body.placement),
        *body.notes,
        *(f"{role:<14}{rig.names[joint]}" for role, joint in rig.roles.items()),
        *(f"warning: {doubt}" for doubt in rig_doubts(body)),
    ]
    if path:
        scene = read_scene(mesh_file(path), allow_outside=True)
        lines += _listed("parts", [*mesh_of(scene).groups]) + clips(scene)

    return lines, lambda: sheet([[_skeleton_view(body, front_of(rig) + turn) for turn in (0, 90)]])


def _skeleton_view(body: Avatar, yaw: float) -> Image:
    """The body from `yaw` degrees about Y. Its bones are slivers, brought out in front of the skin."""
    bones = shared_bones(body.skeleton, body.skeleton)[0]
    width = 0.012 * body.skeleton.size
    to_eye = np.array([np.sin(np.radians(yaw)), 0, np.cos(np.radians(yaw))])
    across = width * np.cross(bones.axes, to_eye)
    slivers = np.stack([bones.heads - across, bones.heads + across, bones.tails], 1).reshape(-1, 3)
    slivers += np.outer((body.vertices @ to_eye).max() + width - slivers @ to_eye, to_eye)
    skeleton = Shape(slivers, np.arange(len(slivers)).reshape(-1, 3), MARK)
    return draw([Shape(body.vertices, body.faces), skeleton], (yaw,))


def clips(scene: Scene) -> list[str]:
    return [f"clip {name}: {length}" for name, length in clip_lengths(scene).items()]


def motion_file(path: Path) -> Findings:
    with reading(path):
        scene = read_scene(path)
        name, read = next(iter(scene.clips.items()))
        timed = read().timed
    # A file with no rate can still be used, by a config that gives `fps`.
    length, *lines = motion(load_motion(path, name, fps=None if timed else 1))[0]
    return [length if timed else "motion with no rate: set `fps`", *lines, *clips(scene)], None


def motion(clip: Motion) -> Findings:
    roles = ", ".join(f"{role}={clip.rest.names[joint]}" for role, joint in clip.rest.roles.items())
    lines = [f"motion of {len(clip):,} frames at {clip.fps:g} a second", describe(clip.from_file.inverse()), roles]
    return [*lines, *(f"warning: {note}" for note in (*clip.notes, *motion_doubts(clip)))], None


def cache(path: Path) -> Findings:
    with reading(path):
        if not (frames := open_frames(path)).count:
            folder = "a folder is read as a point cache, and this one has no numbered OBJ files. Name the files in it."
            raise InputError(folder if path.is_dir() else "it has no frames. Export it again.")
        lines = [f"a point cache of {frames.count:,} frames and {len(frames.read(0)):,} vertices"]
    if frames.times is not None:
        rate = f", at {frames.timeline_fps:g} a second" if frames.timeline_fps else ""
        first, last = frames.numbered_from + frames.times[[0, -1]]
        lines.append(f"they start at frame {first:g} and end at frame {last:g}{rate}")
    return lines, None


def _listed(title: str, names: Sequence[str]) -> list[str]:
    return [f"{title}: {', '.join(names)}"] if names else []


def _mesh(mesh: Mesh, vertices: np.ndarray) -> list[str]:
    found = [f"{count:,} {name}" for name, count in defects(vertices, mesh.faces).items() if count]
    return [
        f"a garment of {len(vertices):,} vertices and {len(mesh.sizes):,} faces",
        *_listed("parts", [*mesh.groups]),
        *_listed("materials", [material.name for material in mesh.materials]),
        f"defects: {', '.join(found) + '; all are mended on a working copy' if found else 'none'}",
    ]


def lone_garment(path: Path) -> Findings:
    with reading(path):
        mesh = mesh_of(scene := read_scene(path))
        extent = np.ptp(mesh.vertices, axis=0)
        lines = [*_mesh(mesh, mesh.vertices / max(extent.max(), 1e-30)), *scene.notes]
    if find_embedded_body(mesh) is not None:
        lines.append("it seems to hold an avatar as well, which is left out if it is the source (see `include`)")
    lines.append("{:.4g} x {:.4g} x {:.4g} units; give --source to find its units, axes and fit region".format(*extent))
    return lines, lambda: draw([Shape(mesh.vertices, mesh.faces, CLOTH[0])])


def garments(layers: list[Garment], source: Body, fits: Sequence[str | None], numbers: Sequence[int] = ()) -> Findings:
    """Layers on one source. Those of an outfit have their `numbers` in it."""
    regions = [resolve_fit(fit, garment) for fit, garment in zip(fits, layers, strict=True)]
    outfit, size, lines, drawn = (
        prepare(layers, source, regions, Settings().spacing),
        source.avatar.skeleton.size,
        [],
        [],
    )
    crossed = outfit.face_layers[np.unique(self_crossings(outfit.copy.vertices, outfit.copy.faces))]
    for number, (garment, layer) in enumerate(zip(layers, outfit.layers, strict=True)):
        distances, tangled, name, region = (
            layer.fine.signed_distances * size,
            crossed == number,
            layer.region,
            layer.fit,
        )
        lines += [f"layer {numbers[number]}: {garment.name}"] if numbers else []
        lines += [
            *_mesh(garment.mesh, source.standard(garment.vertices)),
            describe(garment.placement),
            *garment.notes,
            f"it sits on {source.avatar.name}: median gap {1e3 * np.median(distances):.0f} mm",
            f"inside that body: {(distances < 0).mean():.2%} of its vertices",
            f"self-intersecting: {tangled.sum() / len(layer.fine.sheet.faces):.2%} of its triangles",
            f"fit region: {name}, {region.sum():,} vertices",
        ]
        faces = layer.fine.sheet.faces
        drawn.append(
            (source.standard.inverse()(layer.fine.sheet.vertices), faces, np.flatnonzero(region[faces].all(1)))
        )
    return lines, lambda: dressed(source.avatar, drawn)


def loaded_avatar(given: Input[AvatarConfig]) -> Findings:
    lines, picture = avatar(body := cached.avatar(given).avatar)
    for entry, collider in zip(given.entry.colliders, body.colliders, strict=True):
        size = "{:.2f} x {:.2f} x {:.2f} m".format(*np.ptp(collider.vertices, axis=0))
        lines.append(f"collider {entry.mesh}: {len(collider.faces):,} triangles, {size} with Y up")
    if given.entry.animated:
        lines.append(f"animated: {_frames(cached.avatar_timeline(given))}")
    return lines, picture


def _frames(timeline: Timeline) -> str:
    first, last = (timeline.start + timeline.frames[end] for end in (0, -1))
    return f"{len(timeline.frames):,} frames at {timeline.fps:g} a second, numbered {first} to {last}"


def loaded_motion(given: Input[PoseConfig]) -> Findings:
    return motion(cached.motion(given))


def loaded_outfit(given: Input[GarmentConfig]) -> Findings:
    found = outfit_loading.loaded_outfit(given)
    lines, pictures = [], []
    for source, own in found.by_source():
        fits = [found.entry.layers[k].fit for k in own]
        numbers = own if len(found.garments) > 1 else ()
        own_lines, picture = garments([found.garments[k] for k in own], source, fits, numbers)
        lines += own_lines
        pictures += [picture] if picture else []
    for number, layer in enumerate(found.entry.layers):
        lines += [f"layer {number}: {key}: {json.dumps(value)}" for key, value in layer.typed.items()]
    lines += [f"pinned: {len(pins):,} vertices" for pins in found.pins() if pins is not None]
    if found.cached:
        timeline = cached.sequence_timeline(given)
        lines.append(f"a sequence of {_frames(timeline)}")
        lines += [f"warning: {note}"] if (note := found.cached.timing_note(timeline.frames)) else []
    return lines, lambda: sheet([[picture() for picture in pictures]])
