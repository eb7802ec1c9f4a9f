"""A program that converts Alembic to NPZ for `read.py`: `python child.py FILE OUT LIMITS REQUEST`.

The library trusts a file's offsets, so damage can crash it. LIMITS is `lobofit.model.limits.LIMITS` as JSON. OUT gets
JSON under "metadata", which outlines each visible mesh, and by the JSON of REQUEST:

    {"get": "meshes"}                                   mesh k's first sample, under "k/..."
    {"get": "times"}                                    its samples' times in seconds, under "k/times"
    {"get": "points", "meshes": [...], "times": [...]}  (T, V, 3) "points" of those meshes, in world space

Names are given as their bytes, decoded as Latin-1.
"""

import json
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from alembic3d import Abc, AbcGeom
from numpy.typing import NDArray

Array = NDArray[Any]
_EXIT_OVER_LIMIT = 2  # as in lobofit/io/child.py
_WRAP = Abc.WrapExistingFlag.kWrapExisting
_RATE_KEYS = ("_ai_DCC_FPS", "FramesPerTimeUnit")  # the library's own, and Blender's
_SAME_SAMPLE = 1e-3  # of the time between two samples


@dataclass(frozen=True)
class Shape:
    """A polygon mesh, or a subdivision surface's cage."""

    node: Any
    schema: Any
    names: list[str]  # from the root's child down to its own
    transforms: list[Any]  # the schemas of those above it, outermost first

    def count(self, array: str, sample: int = 0) -> int:
        """The length of "Positions", "FaceCounts" or "FaceIndices", without reading it."""
        return getattr(self.schema, f"get{array}Property")().getDimension(sample).numPoints()

    def to_world(self, seconds: float) -> Array:
        """(4, 4), for column vectors."""
        world = np.eye(4)
        for schema in self.transforms:
            local = blended(schema, seconds, matrix)
            world = world @ local if schema.getInheritsXforms() else local
        return world

    def points(self, seconds: float) -> Array:
        """(V, 3) in world space."""
        if any(self.count("Positions", k) != self.count("Positions") for k, _ in around(self.schema, seconds)):
            raise ValueError("its number of vertices changes, though its faces do not")
        world = self.to_world(seconds)
        return blended(self.schema, seconds, positions) @ world[:3, :3].T + world[:3, 3]


def within_limit(count: int, of: str) -> None:
    if count > LIMITS[of]:
        raise OverflowError(f"it declares {count:,} {of}, and the limit is {LIMITS[of]:,}")


def raw(get_name: Callable[[], str]) -> str:
    """The bindings decode names as UTF-8, which the format does not require."""
    try:
        return get_name().encode().decode("latin-1")
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def children(node: Any) -> Iterator[Any]:
    within_limit(node.getNumChildren(), "joints")
    return map(node.getChild, range(node.getNumChildren()))


def visible_shapes(archive: Any) -> list[Shape]:
    """In the file's order, with each instance as a copy. What is hidden in its first sample is left out."""
    shapes = []
    stack: list[tuple[Any, list[str], list[Any]]] = [(archive.getTop(), [], [])]
    visited = 0
    while stack:
        node, names, transforms = stack.pop()
        within_limit(visited := visited + 1, "joints")
        within_limit(len(names), "levels of nesting")
        if AbcGeom.GetVisibility(node) == AbcGeom.ObjectVisibility.kVisibilityHidden:
            continue
        if AbcGeom.IXform.matches(node.getMetaData()):
            transforms = [*transforms, AbcGeom.IXform(node, _WRAP).getSchema()]
        for kind in (kind for kind in (AbcGeom.IPolyMesh, AbcGeom.ISubD) if kind.matches(node.getMetaData())):
            shapes.append(Shape(node, kind(node, _WRAP).getSchema(), names, transforms))
        below = [child for child in children(node) if not AbcGeom.IFaceSet.matches(child.getMetaData())]
        stack += [(child, [*names, raw(child.getName)], transforms) for child in reversed(below)]
    return [shape for shape in shapes if shape.schema.getNumSamples() and shape.count("FaceCounts")]


def around(schema: Any, seconds: float) -> list[tuple[int, float]]:
    """The sample at a time, or the two on either side of it, each with its weight."""
    sampling, count = schema.getTimeSampling(), max(schema.getNumSamples(), 1)
    before, after = sampling.getFloorIndex(seconds, count), sampling.getCeilIndex(seconds, count)
    start, end = map(sampling.getSampleTime, (before, after))
    share = (seconds - start) / (end - start) if end > start else 0
    if not _SAME_SAMPLE < share < 1 - _SAME_SAMPLE:
        return [(after if share > 0.5 else before, 1)]
    return [(before, 1 - share), (after, share)]


def blended(schema: Any, seconds: float, read: Callable[[Any, int], Array]) -> Array:
    return np.sum([weight * read(schema, sample) for sample, weight in around(schema, seconds)], axis=0)


def matrix(schema: Any, sample: int) -> Array:
    rows = schema.getValue(sample).getMatrix()
    return np.array([[rows[row][column] for row in range(4)] for column in range(4)])


def positions(schema: Any, sample: int) -> Array:
    return np.array(schema.getPositionsProperty().getValue(sample), float)


def sample_times(shape: Shape) -> Array:
    """Of its own samples and those of its transforms, wherever there are several."""
    times = [np.zeros(0)]
    for schema in (shape.schema, *shape.transforms):
        within_limit(count := schema.getNumSamples(), "frames")
        if count > 1:
            times.append(np.fromiter(map(schema.getTimeSampling().getSampleTime, range(count)), float))
    return np.unique(np.concatenate(times))


def per_corner(param: Any, corners: Array, channels: str) -> Array | None:
    """(C, D) values of a parameter. None unless it has one for each corner or each vertex."""
    if not param.valid() or not param.getNumSamples():
        return None
    stored = param.getValueProperty().getValue(0)
    values = np.column_stack([list(getattr(stored, channel)) for channel in channels])
    if param.isIndexed():
        values = values[list(param.getIndexProperty().getValue(0))]
    scope = param.getScope()
    if scope in (AbcGeom.GeometryScope.kVertexScope, AbcGeom.GeometryScope.kVaryingScope):
        return values[corners] if len(values) > corners.max() else None
    return values if len(values) == len(corners) else None


def params(schema: Any, kind: Any) -> list[Any]:
    """A mesh's arbitrary parameters of one type."""
    group = schema.getArbGeomParams()
    headers = group.propertyheaders if group.valid() else ()
    return [kind(group, raw(header.getName).encode("latin-1")) for header in headers if kind.matches(header)]


def first_sample(shape: Shape, seconds: float) -> tuple[list[str], dict[str, Array]]:
    """The names of its face sets, and its arrays. Its points are local, and its polygons are clockwise."""
    schema = shape.schema
    corners = np.array(schema.getFaceIndicesProperty().getValue(0), np.int64)
    arrays = {
        "vertices": positions(schema, 0),
        "corners": corners,
        "sizes": np.array(schema.getFaceCountsProperty().getValue(0), np.int64),
        "to_world": shape.to_world(seconds),
    }
    for k, param in enumerate([schema.getUVsParam(), *params(schema, AbcGeom.IV2fGeomParam)]):
        if (uvs := per_corner(param, corners, "xy")) is not None:
            arrays[f"uvs{k}"] = uvs
    for kind, channels in [(AbcGeom.IC3fGeomParam, "xyz"), (AbcGeom.IC4fGeomParam, "rgba")]:
        for param in params(schema, kind)[:1]:
            if (colours := per_corner(param, corners, channels)) is not None:
                arrays["colours"] = colours
    face_sets = [child for child in children(shape.node) if AbcGeom.IFaceSet.matches(child.getMetaData())]
    for k, child in enumerate(face_sets):
        faces = AbcGeom.IFaceSet(child, _WRAP).getSchema().getValue().getFaces()
        arrays[f"faces{k}"] = np.array(faces if len(faces) else [], np.int64)
    return [raw(child.getName) for child in face_sets], arrays


def convert(path: str, request: dict[str, Any]) -> dict[str, Array]:
    archive = Abc.IArchive(os.fsencode(path))
    shapes = visible_shapes(archive)
    changing = AbcGeom.MeshTopologyVariance.kHeterogenousTopology
    outlines = [
        {"names": s.names, "vertices": s.count("Positions"), "changes": s.schema.getTopologyVariance() == changing}
        for s in shapes
    ]
    arrays = {}
    if request["get"] == "points":
        chosen = [shapes[k] for k in request["meshes"]]
        arrays["points"] = np.array([np.vstack([shape.points(t) for shape in chosen]) for t in request["times"]])
    elif request["get"] == "times":
        arrays = {f"{k}/times": sample_times(shape) for k, shape in enumerate(shapes)}
    else:
        within_limit(sum(shape.count("Positions") for shape in shapes), "vertices")
        within_limit(sum(shape.count("FaceIndices") - 2 * shape.count("FaceCounts") for shape in shapes), "triangles")
        for k, shape in enumerate(shapes):
            outlines[k]["face_sets"], own = first_sample(shape, shape.schema.getTimeSampling().getSampleTime(0))
            arrays |= {f"{k}/{name}": values for name, values in own.items()}
    rates = [raw(partial(archive.getTop().getMetaData().get, key)) for key in _RATE_KEYS]
    return arrays | {"metadata": np.array(json.dumps({"meshes": outlines, "fps": next(filter(None, rates), None)}))}


if __name__ == "__main__":
    LIMITS = json.loads(sys.argv[3])
    try:
        with np.errstate(all="ignore"):
            np.savez(sys.argv[2], allow_pickle=False, **convert(sys.argv[1], json.loads(sys.argv[4])))
    except OverflowError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(_EXIT_OVER_LIMIT)
    except Exception as error:
        print(*str(error).split(), file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
