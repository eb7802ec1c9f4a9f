"""The last step of a triple: write its files, and only then give back its rows. No torch here."""

from dataclasses import asdict, dataclass
from pathlib import PurePosixPath

import numpy as np

from lobofit.arrays import Array
from lobofit.io.results import encode
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.result import Result
from lobofit.prepare.target import Target
from lobofit.preview import dressed, png
from manifests.schema import ACCEPTED, REJECTED, Row
from manifests.storage import Place
from pipeline.planning import reading
from pipeline.planning.reading import LoadedOutfit
from pipeline.planning.tasks import Job, Triple
from pipeline.worker.faults import Failure, caught
from pipeline.worker.targets import Staged
from pipeline.worker.verdict import past_limits


@dataclass(frozen=True, eq=False)
class Solved:
    layers: list[Result]
    machine: str


def write(triple: Triple, job: Job, staged: Staged | Failure, solved: Solved | Failure) -> list[Row]:
    rows = solved if isinstance(solved, Failure) else caught(_write, triple, job, staged, solved)
    return triple.failed(job, rows.reason) if isinstance(rows, Failure) else rows


def _write(triple: Triple, job: Job, staged: Staged, solved: Solved) -> list[Row]:
    loaded, rows, results, depth = (
        reading.loaded_outfit(triple.garment),
        triple.rows(job),
        solved.layers,
        staged.pose_depth,
    )
    shared = _write_shared(triple, job, loaded, staged.target) | {
        "pose_depth": depth,
        "pose_change": staged.pose_change,
        "fps": staged.fps,
    }
    shared |= {"pose_flagged": depth > job.limits.pose_depth, "machine": solved.machine}
    for layer, (row, garment, result) in enumerate(zip(rows, loaded.garments, results, strict=True)):
        row |= shared | asdict(result.metrics) | {"vertices": len(result.vertices)}
        row |= {"fit": result.fit, "device": result.device, "batch_size": result.batch_size}
        row |= _write_layer(
            triple.stem(job, layer), job, loaded.garments, results[: layer + 1], staged.target.body.avatar
        )
        reasons = past_limits(result.metrics, job.limits, depth)
        row |= {"status": REJECTED if reasons else ACCEPTED, "reason": "; ".join(reasons) or None}
        row["notes"] = "; ".join(filter(None, [*garment.notes, staged.note])) or None
    return rows


def _write_mesh(out: Place, path: str, garment: Garment, vertices: Array, target: Avatar) -> int:
    *materials, (_, mesh) = encode(PurePosixPath(path).name, garment, vertices, target).items()
    for name, content in materials:
        if not (place := (out / path).parent / name).exists():
            place.write(content)
    (out / path).write(mesh)
    return len(mesh)


def _write_layer(stem: str, job: Job, garments: list[Garment], results: list[Result], target: Avatar) -> Row:
    """The last of `results`. Its preview shows it over the layers under it."""
    out, mesh = Place(job.out), f"{stem}.{job.format}"
    size = _write_mesh(out, mesh, garments[len(results) - 1], results[-1].vertices, target)
    if job.previews:
        layers = [
            (result.vertices, garment.faces, result.crossed) for garment, result in zip(garments, results, strict=False)
        ]
        (out / f"{stem}.png").write(png(dressed(target, layers)))
    return {"mesh": mesh, "mesh_bytes": size, "preview": f"{stem}.png" if job.previews else None}


def _write_shared(triple: Triple, job: Job, loaded: LoadedOutfit, target: Target) -> Row:
    """The body and the source's picture, unless another row has already brought them."""
    out, body, source = Place(job.out), f"{triple.body_stem()}.{job.body_format}", f"{triple.source_stem()}.png"
    if not (out / body).is_whole():
        avatar = target.body.avatar
        _write_mesh(out, body, Garment(avatar.vertices, avatar.faces, "body"), avatar.vertices, avatar)
    if job.previews and not (out / source).is_whole():
        points, wearer = [garment.vertices for garment in loaded.garments], loaded.source
        if target.frame:
            points, wearer = np.split(target.frame.points, np.cumsum([*map(len, points)])[:-1]), target.frame.source
        layers = [(vertices, garment.faces, None) for vertices, garment in zip(points, loaded.garments, strict=True)]
        (out / source).write(png(dressed(wearer.avatar, layers)))
    return {"body": body, "source_preview": source if job.previews else None}
