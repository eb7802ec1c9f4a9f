"""A finished sequence, written whole, with its flicker. A few frames are in memory at a time."""

import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.arrays import Array, norm
from lobofit.io.caches import read_frames, write_pc2
from lobofit.io.npz import write_npz
from lobofit.preview import CLOTH, Shape, draw, gif
from manifests.schema import Row
from manifests.storage import Place
from pipeline.planning import reading
from pipeline.planning.tasks import Bundle, Job
from pipeline.stored import stored_mesh
from pipeline.worker.targets import posed_body

_MOST_PICTURES = 60


def flicker(frames: Iterable[Array]) -> list[float | None]:
    """The mean length of the vertices' second difference in time. The first and last frames have none."""
    window: deque[Array] = deque(maxlen=3)
    found: list[float | None] = []
    for vertices in frames:
        window.append(vertices)
        found.append(None)
        if len(window) == 3:
            found[-2] = float(norm(window[0] - 2 * window[1] + window[2]).mean())
    return found


def write_bundle(bundle: Bundle, job: Job) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        layers = range(len(bundle.triple.garment.entry.layers))
        return [row for layer in layers for row in _write_layer(bundle, job, layer, Path(folder, "frames.pc2"))]


def _write_layer(bundle: Bundle, job: Job, layer: int, spool: Path) -> list[Row]:
    out, rows = Place(job.out), [row for row in bundle.rows if row["layer"] == layer]
    loaded_outfit, avatar = reading.loaded_outfit(bundle.triple.garment), reading.avatar(bundle.triple.avatar).avatar
    cached, garment, count = loaded_outfit.cached, loaded_outfit.garments[layer], rows[0]["vertices"]
    with spool.open("wb") as spooled:
        write_pc2(spooled, len(rows), count, (stored_mesh(out / row["mesh"]).vertices[:count] for row in rows))
    cache = read_frames(spool, count)
    fps = rows[0]["fps"] / (rows[1]["frame"] - rows[0]["frame"] if len(rows) > 1 else 1)

    def frames() -> Iterator[Array]:
        return map(cache.read, range(len(rows)))

    def shapes(k: int) -> list[Shape]:
        """Seen from a camera that travels with the hips."""
        body = posed_body(replace(bundle.triple, frame=rows[k]["frame"]))[0].avatar
        travel, cloth = body.skeleton.at("Hips") * [1, 0, 1], avatar.placement.inverse()(cache.read(k))
        return [
            Shape(body.vertices - travel, body.faces),
            Shape(cloth - travel, garment.faces, CLOTH[layer % len(CLOTH)]),
        ]

    paths = bundle.files(job, layer)
    for path in paths:
        if path.endswith(".usd"):
            from lobofit.io.usd import write_usd

            mesh, place = replace(garment.mesh, vertices=cache.read(0)), out / path
            for name, content in write_usd(mesh, place.name, avatar.placement, frames(), fps).items():
                (place.parent / name).write(content)
            continue
        with (out / path).writing() as file:
            if path.endswith(".pc2"):
                write_pc2(file, len(rows), count, frames())
            elif path.endswith(".npz"):
                write_npz(
                    file, ((len(rows), count, 3), frames()), faces=garment.faces.astype(np.int32), fps=np.array(fps)
                )
            else:
                shown = range(0, len(rows), len(rows) // (_MOST_PICTURES + 1) + 1)
                frame = np.vstack([shape.vertices[::20] for k in shown[:: len(shown) // 8 + 1] for shape in shapes(k)])
                file.write(gif([draw(shapes(k), (20, 90), 240, frame) for k in shown], fps / shown.step))
    ours = flicker(map(avatar.placement.inverse(), frames()))
    theirs = flicker(cached.vertices(row["frame"])[layer] for row in rows) if cached else [None] * len(rows)
    whole = {"sequence": paths[0], "sequence_preview": paths[-1] if job.previews else None}
    return [row | whole | {"flicker": a, "source_flicker": b} for row, a, b in zip(rows, ours, theirs, strict=True)]
