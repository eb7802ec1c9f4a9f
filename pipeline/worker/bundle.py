"""A finished sequence, written whole, with its flicker and pops. Only GLB, USD and Alembic hold it all in memory."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from posixpath import basename

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.io.caches import write_pc2
from lobofit.io.npz import write_npz
from lobofit.io.output import Animation
from lobofit.io.results import encode_animation
from lobofit.metrics.pop import (
    explained_by_body,
    explained_by_source,
    pop,
    second_differences,
    skin_vertices,
)
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.prepare.sequence import CachedSequence
from lobofit.preview.pictures import CLOTH, Shape, around, draw, gif
from lobofit.rig.posing import posed
from manifests.layout import pops_path
from manifests.schema import Row
from manifests.storage import Place
from pipeline.planning import outfit_loading, reading
from pipeline.planning.files import unchanged
from pipeline.planning.tasks import Bundle, Job
from pipeline.rigs import unpacked
from pipeline.worker.outputs import Outputs
from pipeline.worker.training import write_cache_rest
from pipeline.worker.verdict import judged

_MOST_PICTURES = 60
_HEIGHT, _SIMULATED_HEIGHT = 240, 320  # pixels. Simulated cloth is also framed closely, to show its folds.


def _windows(frames: Iterable[Array]) -> Iterator[Array]:
    """(3, V, 3) for each frame but the first and last: the one before, itself and the next."""
    window: deque[Array] = deque(maxlen=3)
    for vertices in frames:
        window.append(vertices)
        if len(window) == 3:
            yield np.stack(window)


def flicker(frames: Iterable[Array]) -> list[float]:
    """The mean length of the vertices' second difference in time, in each frame but the first and last."""
    return [float(second_differences(three).mean()) for three in _windows(frames)]


@dataclass(frozen=True, eq=False)
class Frames:
    """One layer's stored frames, in metres."""

    out: Place
    rows: list[Row]
    garment: Garment
    avatar: Avatar  # at rest
    bundle: Bundle
    under: tuple["Frames", ...]  # the layers under it

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Array]:
        return map(self.cloth, range(len(self)))

    @property
    def numbers(self) -> range:
        """Each one's frame of the shot."""
        return self.bundle.numbers

    @property
    def fps(self) -> float:
        return self.bundle.fps / self.numbers.step

    def cloth(self, k: int) -> Array:
        place = self.out / self.rows[k]["solve"]
        try:
            return unpacked(place)["vertices"]
        except InputError:
            place.delete()  # it is damaged, and without it the next run solves this frame again
            raise

    def body(self, k: int) -> Avatar:
        """An animated avatar's vertices are its own, and need not be what skinning gives."""
        if (triple := self.bundle.triple).avatar.entry.animated:
            return reading.animated(triple.avatar).pose(self.rows[k]["frame"] + triple.offset)
        transforms = unpacked(self.out / self.rows[k]["skeleton"])["transforms"]
        return posed(self.avatar, replace(self.avatar.skeleton, transforms=transforms))


def _pops(frames: Frames, cached: CachedSequence | None) -> Iterator[tuple[float, int]]:
    """The pop of each frame but the first and last, and the vertex that has it.

    A cache's motion is explained by its source, and a simulation's by its body.
    An animated avatar does not move as a cache's source does, so on one either may explain it.
    """
    causes = [_explained_by_source(frames, cached)] if cached else []
    if not cached or frames.bundle.triple.avatar.entry.animated:
        causes.append(_explained_by_body(frames))
    for cloth, *by_cause in zip(_windows(frames), *causes, strict=True):
        explained = np.max(by_cause, axis=0)
        yield pop(cloth, explained), int((second_differences(cloth) - explained).argmax())


def _explained_by_source(frames: Frames, cached: CachedSequence) -> Iterator[Array]:
    scale = frames.avatar.skeleton.size / cached.performance.rest.avatar.skeleton.size
    for source in _windows(_source_frames(frames, cached)):
        yield explained_by_source(source, 1 / frames.fps, scale)


def _explained_by_body(frames: Frames) -> Iterator[Array]:
    chosen = skin_vertices(frames.avatar)
    skins = (frames.body(k).vertices[chosen] for k in range(len(frames)))
    for cloth, skin in zip(_windows(frames), _windows(skins), strict=True):
        yield explained_by_body(cloth, skin, 1 / frames.fps, bool(frames.avatar.colliders))


def _source_frames(frames: Frames, cached: CachedSequence) -> Iterator[Array]:
    return (cached.vertices(row["frame"])[0] for row in frames.rows)


def _write_pc2(frames: Frames, outputs: Outputs, path: str) -> None:
    with outputs.writing(path) as file:
        shapes, numbers = map(frames.avatar.placement, frames), frames.numbers
        write_pc2(file, len(frames), len(frames.garment.vertices), shapes, numbers.start, numbers.step)


def _write_npz(frames: Frames, outputs: Outputs, path: str) -> None:
    vertices = (len(frames), *frames.garment.vertices.shape), map(frames.avatar.placement, frames)
    with outputs.writing(path) as file:
        faces = frames.garment.faces.astype(np.int32)
        write_npz(file, vertices, faces=faces, fps=np.array(frames.fps), frame_numbers=np.array(frames.numbers))


def _write_with_body(frames: Frames, outputs: Outputs, path: str) -> None:
    """With the layers under it, as a preview has them."""
    worn = [*frames.under, frames]
    animation = Animation(
        [layer.garment for layer in worn],
        lambda k: [layer.cloth(k) for layer in worn],
        frames.avatar,
        frames.body,
        frames.numbers,
        frames.rows[0]["fps"],
    )
    outputs.write_with_companions(path, encode_animation(basename(path), animation))


def _write_gif(frames: Frames, outputs: Outputs, path: str) -> None:
    def shapes(k: int) -> list[Shape]:
        """Seen from a camera that travels with the body."""
        body, colour = frames.body(k), CLOTH[frames.rows[k]["layer"] % len(CLOTH)]
        travel = body.vertices.mean(0) * [1, 0, 1]
        return [
            Shape(body.vertices - travel, body.faces),
            Shape(frames.cloth(k) - travel, frames.garment.faces, colour),
        ]

    shown = range(0, len(frames), len(frames) // (_MOST_PICTURES + 1) + 1)
    sampled = [shapes(k) for k in shown[:: len(shown) // 8 + 1]]
    bodies, cloth = (np.vstack([shape.vertices for shape in same]) for same in zip(*sampled, strict=True))
    simulated = bool(frames.rows[0]["cloth"])
    view = around(cloth, bodies) if simulated else np.vstack([bodies, cloth])
    height = _SIMULATED_HEIGHT if simulated else _HEIGHT
    outputs.write(path, gif([draw(shapes(k), (20, 90), height, view) for k in shown], frames.fps / shown.step))


_WRITERS: dict[str, Callable[[Frames, Outputs, str], None]] = {
    "pc2": _write_pc2,
    "npz": _write_npz,
    "usd": _write_with_body,
    "glb": _write_with_body,
    "abc": _write_with_body,
    "gif": _write_gif,
}


def write_bundle(bundle: Bundle, job: Job) -> list[Row]:
    with unchanged(bundle.triple.garment.files + bundle.triple.avatar.files):
        loaded = outfit_loading.loaded_outfit(bundle.triple.garment)
        avatar = reading.avatar(bundle.triple.avatar).avatar
        layers: list[Frames] = []
        for layer, garment in enumerate(loaded.garments):
            rows = [row for row in bundle.rows if row["layer"] == layer]
            layers.append(Frames(Place(job.out), rows, garment, avatar, bundle, tuple(layers)))
        return [row for frames in layers for row in _write_layer(bundle, job, frames)]


def _write_layer(bundle: Bundle, job: Job, frames: Frames) -> list[Row]:
    loaded, outputs, layer = (
        outfit_loading.loaded_outfit(bundle.triple.garment),
        Outputs(job.out, mend=True),
        len(frames.under),
    )
    rows, paths = frames.rows, bundle.files(job, layer)
    for path in paths:
        _WRITERS[path.rpartition(".")[2]](frames, outputs, path)
    cached = loaded.cached_layer(layer)
    pops = list(_pops(frames, cached))
    vertices = {row["frame"]: vertex for row, (size, vertex) in zip(rows[1:-1], pops, strict=True) if size}
    outputs.write(pops_path(paths[0]), json.dumps(vertices).encode())
    figures = {"flicker": flicker(frames), "pop": [size for size, _ in pops]}
    if cached:
        figures["source_flicker"] = flicker(_source_frames(frames, cached))
    columns = {name: [None, *inner, None] for name, inner in figures.items()}  # the first and last frames have none
    whole = {"sequence": paths[0], "sequence_preview": paths[-1] if job.previews else None}
    if loaded.cached:
        whole["rest_mesh"] = write_cache_rest(outputs, bundle.triple, rows[0], frames.cloth(0))
    whole["sequence_files"] = outputs.listing()
    measured = [row | whole | {name: own[k] for name, own in columns.items()} for k, row in enumerate(rows)]
    return [row | judged(row, job.limits) for row in measured]
