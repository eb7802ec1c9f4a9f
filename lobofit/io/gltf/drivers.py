"""Driving a garment's morph targets from whatever drives the body's of the same names: clips and VRM expressions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from lobofit.backend.arrays import Array
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.document import Document, Json
from lobofit.io.gltf.morphs import target_names
from lobofit.io.gltf.write import add_channel
from lobofit.model.limits import within_limit

_RESAMPLING_RATE = 60  # keys a second, where curves of different kinds must share one channel


class _Curve(NamedTuple):
    """The animation of one morph weight."""

    times: Array  # (T,) seconds
    keys: Array  # (T,), or for CUBICSPLINE (3T,): each time's in-tangent, value and out-tangent
    interpolation: str

    def at(self, times: Array) -> Array:
        times = times.clip(self.times[0], self.times[-1])
        if self.interpolation == "STEP":
            return self.keys[np.searchsorted(self.times, times, "right") - 1]
        if self.interpolation != "CUBICSPLINE":
            return np.interp(times, self.times, self.keys)
        arriving, values, leaving = self.keys.reshape(-1, 3).T
        sampled = np.full(len(times), values[-1])
        for k in range(len(values) - 1):  # the two tangents at a key may differ, so each span is its own spline
            within = (times >= self.times[k]) & (times < self.times[k + 1])
            spline = CubicHermiteSpline(self.times[k : k + 2], values[k : k + 2], [leaving[k], arriving[k + 1]])
            sampled[within] = spline(times[within])
        return sampled


def drive_with_body(glb: Builder, document: Document, node: int, followed: Sequence[str]) -> None:
    """In the copy of `document`, make a new node's morph targets that are named in `followed` move with the body's."""
    mesh = glb.json["meshes"][glb.json["nodes"][node]["mesh"]]
    names = target_names(glb.json, glb.json["nodes"][node])
    indices = {name: names.index(name) for name in followed}
    for number, animation in enumerate(document.json.get("animations", [])):
        curves = {indices[name]: curve for name, curve in _curves(document, animation).items() if name in indices}
        if curves:
            _add_weights_channel(glb, glb.json["animations"][number], node, curves, mesh["weights"])
    extensions = glb.json.get("extensions", {})
    for group in extensions.get("VRM", {}).get("blendShapeMaster", {}).get("blendShapeGroups", []):
        _extend_binds(glb, group.get("binds", []), "mesh", glb.json["nodes"][node]["mesh"], indices)
    expressions = extensions.get("VRMC_vrm", {}).get("expressions", {})
    for expression in (*expressions.get("preset", {}).values(), *expressions.get("custom", {}).values()):
        _extend_binds(glb, expression.get("morphTargetBinds", []), "node", node, indices)


def _curves(document: Document, animation: Json) -> dict[str, _Curve]:
    """An animation's curve for each morph target, by name. If several meshes have the name, the first one's."""
    curves: dict[str, _Curve] = {}
    for channel in animation["channels"]:
        target = channel["target"]
        pointer = target.get("extensions", {}).get("KHR_animation_pointer", {}).get("pointer", "")
        if "/weights" in pointer:
            document.notes.append("the cloth does not follow morph weights that KHR_animation_pointer animates")
        if target["path"] == "weights" and "node" in target:
            names = target_names(document.json, document.item("nodes", target["node"]))
            sampler = animation["samplers"][channel["sampler"]]
            times = document.array(sampler["input"]).ravel()
            keys = document.array(sampler["output"]).reshape(-1, max(len(names), 1)).T
            for name, column in zip(names, keys, strict=False):
                curves.setdefault(name, _Curve(times, column, sampler.get("interpolation", "LINEAR")))
    return curves


def _add_weights_channel(
    glb: Builder, animation: Json, node: int, curves: dict[int, _Curve], defaults: Sequence[float]
) -> None:
    """Animate a node's morph weights. Those with no curve hold their defaults. Curves on the same keys are copied."""
    times, _, interpolation = next(iter(curves.values()))
    if all(np.array_equal(curve.times, times) and curve.interpolation == interpolation for curve in curves.values()):
        columns = {index: curve.keys for index, curve in curves.items()}
    else:
        times = np.concatenate([curve.times for curve in curves.values()])
        if any(curve.interpolation != "LINEAR" for curve in curves.values()):
            within_limit(np.ptp(times) * _RESAMPLING_RATE, "frames")
            times = np.append(times, np.arange(times.min(), times.max(), 1 / _RESAMPLING_RATE))
        times = np.unique(times.astype("f4")).astype(float)
        interpolation = "LINEAR"
        columns = {index: curve.at(times) for index, curve in curves.items()}
    constant = [0.0, 1.0, 0.0] if interpolation == "CUBICSPLINE" else [1.0]
    keys = np.outer(np.tile(constant, len(times)), defaults)
    for index, column in columns.items():
        keys[:, index] = column
    add_channel(animation, node, "weights", glb.add_accessor(times), glb.add_accessor(keys.ravel()))
    animation["samplers"][-1]["interpolation"] = interpolation


def _extend_binds(glb: Builder, binds: list[Json], key: str, owner: int, indices: dict[str, int]) -> None:
    """Copy an expression's binds for the garment. `key` is what a bind refers to: "mesh" in VRM 0, "node" in VRM 1."""
    added: dict[int, Json] = {}
    for bind in binds:
        items = glb.json["meshes" if key == "mesh" else "nodes"]
        if bind.get(key) in range(len(items)):  # exporters leave binds to meshes that were deleted
            node = {"mesh": bind[key]} if key == "mesh" else items[bind[key]]
            name = dict(enumerate(target_names(glb.json, node) if "mesh" in node else [])).get(bind.get("index", -1))
            if name in indices:
                added.setdefault(indices[name], bind | {key: owner, "index": indices[name]})
    binds += added.values()
