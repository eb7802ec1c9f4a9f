"""The write step: write a triple's files, and only then give back its rows. Only skin weights need torch."""

import hashlib
import posixpath
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from lobofit.autorig.estimate import ESTIMATED
from lobofit.backend.arrays import Array
from lobofit.io.dressed import Dressed, dressed_suffix, encode_dressed
from lobofit.io.results import encode, lost_in
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Fabric
from lobofit.model.garment import Garment
from lobofit.model.result import Result
from lobofit.model.settings import Settings
from lobofit.preview.pictures import dressed, png, sheet
from manifests.schema import Row, digest
from pipeline.planning import outfit_loading, reading
from pipeline.planning.files import unchanged
from pipeline.planning.inputs import local
from pipeline.planning.outfit_loading import LoadedOutfit
from pipeline.planning.tasks import Job, Triple
from pipeline.worker.faults import Failure, caught
from pipeline.worker.outputs import Outputs
from pipeline.worker.pictures import write_pictures
from pipeline.worker.solves import Solved, packed, store_rest_fit
from pipeline.worker.targets import Staged, StagedFrame
from pipeline.worker.training import write_training
from pipeline.worker.verdict import judged


def write(triple: Triple, job: Job, staged: Staged | Failure, solved: Solved | Failure) -> list[Row]:
    rows = solved if isinstance(solved, Failure) else caught(_write, triple, job, staged, solved)
    return triple.failed(job, rows.recorded(job.out)) if isinstance(rows, Failure) else rows


def _write(triple: Triple, job: Job, staged: Staged, solved: Solved) -> list[Row]:
    """The solves go first, so that no fault after them costs another."""
    rows, results, from_store = triple.rows(job), solved.layers, staged.stored is not None
    if solved.rest_fit is not None:
        store_rest_fit(triple, job, solved.rest_fit)
    for key, fit in solved.alone:
        if fit is not None:
            store_rest_fit(triple, job, fit, key)
    shared, *own = (Outputs(job.out, mend=from_store, run_id=job.run_id) for _ in range(1 + len(rows)))
    for layer, (row, result, outputs) in enumerate(zip(rows, results, own, strict=True)):
        row["solve"] = outputs.write(triple.solve_path(job, layer), packed(result, solved.machine))
        row |= _metric_columns(result, staged) | {"machine": solved.machine}
        row |= judged(row, job.limits)
    loaded, avatar = outfit_loading.loaded_outfit(triple.garment), staged.target.body.avatar
    common = _write_shared(shared, triple, job, loaded, staged)
    weights = _skin_weights(loaded, results, avatar) if triple.dressed(job) else []
    for layer, (row, garment, outputs) in enumerate(zip(rows, loaded.garments, own, strict=True)):
        stem = triple.stem(job, layer)
        with unchanged(triple.garment.files):  # materials are read only now
            files = encode(posixpath.basename(mesh := f"{stem}.{job.format}"), garment, results[layer].vertices, avatar)
        row |= common | {"mesh": outputs.write_with_companions(mesh, files), "mesh_bytes": outputs.sizes[mesh]}
        exceeded = (row["past_limits"] or "").split()
        picture_stem = f"{stem}.{digest(exceeded)[:4]}" if exceeded else stem
        row |= write_pictures(
            outputs,
            picture_stem,
            avatar,
            loaded.garments,
            results[: layer + 1],
            exceeded,
            job.previews,
            triple.mode.dynamic,
        )
        row |= write_training(outputs, triple, layer, avatar, results[layer])
        of_avatar = (f"its avatar: {note}" for note in avatar.notes)
        notes = [*garment.notes, *of_avatar, staged.note, *results[layer].notes, lost_in(mesh, garment)]
        if garment.source and ESTIMATED in garment.source.notes:
            notes.append(f"its source: {ESTIMATED}")
        if triple.dressed(job):
            name, worn = _dressed(triple, job, loaded.garments[: layer + 1], results, weights)
            row["dressed"] = outputs.write(f"{stem}.{name}", worn.content)
            notes += worn.notes
        row["notes"] = "; ".join(dict.fromkeys(filter(None, notes))) or None
        row["files"] = outputs.listing(shared)
    return rows


def _skin_weights(loaded: LoadedOutfit, results: list[Result], avatar: Avatar) -> list[Array]:
    """Fitting them is mostly the host's work, so it is done here and never on a GPU's worker."""
    from lobofit.api import fit_weights

    vertices = [result.vertices for result in results]
    fabrics = [layer.material or Fabric() for layer in loaded.entry.layers]
    on_cpu = Settings(device="cpu")
    return fit_weights(loaded.garments, vertices, avatar, materials=fabrics, pins=loaded.pins(), settings=on_cpu)


def _dressed(
    triple: Triple, job: Job, garments: list[Garment], results: list[Result], weights: list[Array]
) -> tuple[str, Dressed]:
    """How its file's name ends, and the avatar wearing these innermost layers."""
    avatar = reading.avatar(triple.avatar).avatar
    vertices = [result.vertices for result in results[: len(garments)]]
    weights = weights[: len(garments)]
    with unchanged(triple.avatar.files):
        entry, _staged = local(triple.avatar)
        target = replace(avatar, name=entry.mesh or avatar.name)
        worn = encode_dressed(garments, vertices, target, job.hide_covered, entry.allow_outside, weights)
    return "dressed" + "-hidden" * job.hide_covered + dressed_suffix(target.name), worn


def _metric_columns(result: Result, staged: Staged) -> Row:
    return asdict(result.metrics) | {
        "vertices": len(result.vertices),
        "mesh_hash": hashlib.blake2b(result.vertices.astype("<f4").tobytes(), digest_size=8).hexdigest(),
        "fit": result.fit,
        "device": result.device,
        "batch_size": result.batch_size,
        "pose_depth": staged.pose_depth,
        "pose_change": staged.pose_change,
        "fps": staged.fps,
    }


def _write_shared(outputs: Outputs, triple: Triple, job: Job, loaded: LoadedOutfit, staged: Staged) -> Row:
    """The body and the source's picture."""
    body, source = f"{triple.body_stem()}.{job.body_format}", f"{triple.source_stem()}.png"
    return {
        "body": outputs.share(body, partial(_body, posixpath.basename(body), staged.target.body.avatar)),
        "source_preview": outputs.share(source, partial(_source_preview, loaded, staged)) if job.previews else None,
    }


def _body(name: str, avatar: Avatar) -> bytes:
    return encode(name, Garment(avatar.vertices, avatar.faces, "body"), avatar.vertices, avatar)[name]


def _source_preview(loaded: LoadedOutfit, staged: Staged) -> bytes:
    """Each source wearing its own layers, side by side."""
    points, wearers = [garment.vertices for garment in loaded.garments], loaded.by_source()
    if isinstance(staged, StagedFrame):
        frame = staged.moment.frame
        moving = loaded.moving_layers
        in_frame = iter(np.split(frame.points, np.cumsum([len(points[k]) for k in moving])))
        points = [next(in_frame) if k in moving else own for k, own in enumerate(points)]
        wearers = [(frame.body if own[0] in moving else body, own) for body, own in wearers]
    layers = [(vertices, garment.faces, None) for vertices, garment in zip(points, loaded.garments, strict=True)]
    return png(sheet([[dressed(body.avatar, [layers[k] for k in own]) for body, own in wearers]]))
