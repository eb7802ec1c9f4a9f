"""A manifest's row as a training sample: its fields, its positions, and the arrays that it shares with others."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import lru_cache, partial
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.model.fabric import Fabric
from lobofit.model.scene import Mesh
from manifests.schema import KEY, MEASURES, SCHEMA, Row
from manifests.storage import Place
from pipeline.datasets import training
from pipeline.datasets.canonical import Canonical
from pipeline.datasets.training import Arrays
from pipeline.rigs import sparse_matrix, stored_rig
from pipeline.stored import stored_mesh

Readers = dict[str, Callable[[], Arrays]]
_INPUTS = ("garment_parameters", "piece_hash", "avatar_hash")
_STATUSES = ("status", "sequence_status")
FIELDS = ("id", *KEY, *MEASURES, "runtime_s", "pose_flagged", "fps", "cloth", "avatar_parameters", *_STATUSES, *_INPUTS)
COLUMNS = (*FIELDS, "mesh", "mesh_bytes", "vertices", "body", "rig", "skeleton", "source", "rest_mesh")
# The shared parts of a sample, each with its folder in an export. An earlier version's rows have only the first two.
PARTS = {
    "topology": "topology",
    "body": "bodies",
    "source": "sources",
    "rig": "rigs",
    "skeleton": "skeletons",
    "rest": "rests",
}
_NULLS = {"double": float("nan"), "string": "", "bool": False}  # torch cannot collate None


def stored(run: Place, row: Row) -> tuple[Array, Readers]:
    """A row's (V, 3) positions, and a reader for each of its PARTS."""
    mesh = stored_mesh(run / row["mesh"], row["mesh_bytes"] or None)
    if not (row["rig"] and row["source"]):
        earlier: Readers = {"topology": partial(_fanned, mesh), "body": partial(_body, run / row["body"])}
        return mesh.vertices.astype(np.float32), earlier
    positions = mesh.vertices[: row["vertices"]]  # a GLB adds copies where UVs split
    return positions.astype(np.float32), {
        "topology": partial(training.topology, run, row),
        "body": partial(_posed_body, run, row),
        "source": partial(training.source, run, row),
        "rig": partial(training.rig, run, row),
        "skeleton": partial(training.skeleton, run, row),
        "rest": partial(training.rest, run, row, positions),
    }


def in_canonical_form(row: Row, positions: Array, readers: Readers) -> tuple[Array, Readers]:
    form = Canonical(row, readers["rig"]() if "rig" in readers else {})

    def converted(part: str) -> Arrays:
        return form.part(readers[part]())

    return form.points(positions), {part: partial(converted, part) for part in readers}


def _fanned(mesh: Mesh) -> Arrays:
    """Each polygon as a fan, which gives the same triangles in every row, whatever its shape there."""
    counts = (mesh.sizes - 2).clip(0)
    first = np.repeat(np.cumsum(mesh.sizes) - mesh.sizes, counts)
    step = np.arange(len(first)) - np.repeat(np.cumsum(counts) - counts, counts)
    corners = np.column_stack([first, first + step + 1, first + step + 2])
    uvs = {} if mesh.uvs is None else {"uvs": mesh.uvs[corners].astype(np.float32)}
    return {"faces": mesh.corners[corners].astype(np.int32), **uvs}


@lru_cache(8)
def _body(place: Place) -> Arrays:
    """Its name follows its content, so it can be remembered."""
    mesh = stored_mesh(place)
    return {"vertices": mesh.vertices.astype(np.float32), "faces": mesh.faces.astype(np.int32)}


def _posed_body(run: Place, row: Row) -> Arrays:
    """In the space of the row's mesh, which for another format may not be its file's."""
    rig, vertices = stored_rig(run / row["rig"]), _body(run / row["body"])["vertices"]
    if not np.array_equal(rig.space(row["mesh"]).matrix(), rig.space(row["body"]).matrix()):
        vertices = rig.space(row["mesh"])(rig.space(row["body"]).inverse()(vertices)).astype(np.float32)
    return {"vertices": vertices, "faces": rig.avatar.faces.astype(np.int32)}


def assembled(row: Row, positions: Array, parts: Mapping[str, Arrays]) -> dict[str, Any]:
    """With dense weights, and names as lists."""
    found: dict[str, Any] = {n: _NULLS.get(str(SCHEMA.field(n).type)) if row.get(n) is None else row[n] for n in FIELDS}
    found["positions"] = positions
    for part, arrays in parts.items():
        for name, values in arrays.items():
            name, _, piece = name.partition(".")
            if piece == "data":
                found[name] = sparse_matrix(name, arrays).toarray()
            elif not piece:
                found["body_" * (part == "body") + name] = values.tolist() if values.dtype.kind == "U" else values
    if "material" in found:
        found["material"] = dict(
            zip((field.name for field in fields(Fabric)), found["material"].tolist(), strict=False)
        )
    if "weights" in found:
        found.setdefault("rest_positions", positions)
    return found
