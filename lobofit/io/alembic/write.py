"""Writing Alembic: one still mesh, or a sampled sequence with its body."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import imath
import numpy as np
from alembic3d import Abc, AbcCoreAbstract, AbcGeom

from lobofit.backend.arrays import Array
from lobofit.io.output import Animation, Files, Output
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement

_STILL_FPS = 24
_DATE_WRITTEN = re.compile(rb"(?<=_ai_Application=LoBoFit;_ai_DCC_FPS=)([^;]+;_ai_DateWritten=).{24}")
_NO_DATE = b"Thu Jan  1 00:00:00 1970"  # as long as any other, so that the file's offsets hold


def encode(output: Output) -> Files:
    """An archive with one mesh, `Garment`."""
    return {output.name: _archive({"Garment": output.mesh}, [[output.mesh.vertices]], range(1), _STILL_FPS)}


def encode_animation(name: str, animation: Animation, space: Placement) -> Files:
    """An archive in which frame n is at n / fps seconds. `space` maps metres with Y up to the file's coordinates."""
    samples = ([*map(space, animation.positions(k))] for k in range(len(animation.frames)))
    return {name: _archive(animation.meshes(), samples, animation.frames, animation.fps)}


def _archive(meshes: Mapping[str, Mesh], samples: Iterable[Sequence[Array]], frames: range, fps: float) -> bytes:
    """The library records the date with the rate. That is blanked, so that the same result has the same bytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "archive.abc")
        try:
            _write(path, meshes, samples, frames, fps)
        except RuntimeError as error:  # the library's own, as when the disk is full
            raise OSError(f"{path}: {error}") from None
        return _DATE_WRITTEN.sub(rb"\1" + _NO_DATE, path.read_bytes(), 1)


def _write(
    path: Path, meshes: Mapping[str, Mesh], samples: Iterable[Sequence[Array]], frames: range, fps: float
) -> None:
    """The file is finished when this returns, and frees the library's objects."""
    archive = Abc.CreateArchiveWithInfo(os.fsencode(path), float(fps), "LoBoFit", "")
    sampling = archive.addTimeSampling(AbcCoreAbstract.TimeSampling(frames.step / fps, frames.start / fps))
    shapes = [_define_mesh(archive, title, mesh, sampling) for title, mesh in meshes.items()]
    for k, positions in enumerate(samples):
        for shape, mesh, vertices in zip(shapes, meshes.values(), positions, strict=True):
            points = imath.V3fArrayFromBuffer(np.ascontiguousarray(vertices, np.float32))
            if k:
                shape.getSchema().set(AbcGeom.OPolyMeshSchemaSample(points))
            else:
                _set_first_sample(shape.getSchema(), mesh.flipped(True), points)


def _define_mesh(archive: Any, title: str, mesh: Mesh, sampling: int) -> Any:
    """A shape under a transform, as animation tools expect, with a face set for each material."""
    transform = AbcGeom.OXform(archive.getTop(), title)
    transform.getSchema().set(AbcGeom.XformSample())
    shape = AbcGeom.OPolyMesh(transform, f"{title}Shape", sampling)
    names = np.array([re.sub(r"[/\0\ud800-\udfff]", "_", material.name) or "_" for material in mesh.materials])
    for name in np.unique(names[mesh.slots]) if mesh.materials else ():
        faces = _integers(np.flatnonzero(names[mesh.slots] == name))
        shape.getSchema().createFaceSet(str(name)).getSchema().set(AbcGeom.OFaceSetSchemaSample(faces))
    return shape


def _set_first_sample(schema: Any, clockwise: Mesh, points: Any) -> None:
    """A sample only points to its arrays, so each is held in a variable until it is set."""
    corners, sizes = _integers(clockwise.corners), _integers(clockwise.sizes)
    sample = AbcGeom.OPolyMeshSchemaSample(points, corners, sizes)
    scope = AbcGeom.GeometryScope.kFacevaryingScope
    uv_sets = [imath.V2fArrayFromBuffer(np.ascontiguousarray(uvs, np.float32)) for uvs in clockwise.uv_sets]
    indices = imath.UnsignedIntArray(len(corners))  # Blender ignores UVs that have none
    for corner in range(len(corners)) if uv_sets else ():
        indices[corner] = corner
    for k, uvs in enumerate(uv_sets):
        uv_sample = AbcGeom.OV2fGeomParamSample(uvs, indices, scope)
        if k:
            AbcGeom.OV2fGeomParam(schema.getArbGeomParams(), f"uv{k}", True, scope, 1).set(uv_sample)
        else:
            sample.setUVs(uv_sample)
    schema.set(sample)


def _integers(values: Array) -> Any:
    return imath.IntArrayFromBuffer(np.ascontiguousarray(values, np.int32))
