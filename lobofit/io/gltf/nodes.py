"""glTF's nodes as a skeleton, and the clips that move them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, dot, unit
from lobofit.errors import InputError
from lobofit.io.gltf.document import Document, Json
from lobofit.model.avatar import Skeleton, parents_first, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import Clip, key_rate
from lobofit.model.space import affine
from lobofit.rig.names import VRM_ROLES


def read_skeleton(document: Document) -> Skeleton:
    """Every node is a joint."""
    nodes: list[Json] = document.json.get("nodes", [])
    within_limit(len(nodes), "joints")
    parents = np.full(len(nodes), -1)
    for index, node in enumerate(nodes):
        parents[node.get("children", [])] = index
    within_limit(parents_first(parents)[1], "levels of nesting")
    names = tuple(str(node.get("name", f"node {index}")) for index, node in enumerate(nodes))
    world = to_world(np.array([_local(node) for node in nodes]).reshape(-1, 4, 4), parents)
    return Skeleton(names, parents, world, _vrm_roles(document.json))


def read_clips(document: Document, parents: Array) -> dict[str, Callable[[], Clip]]:
    clips: dict[str, Callable[[], Clip]] = {}
    for index, animation in enumerate(document.json.get("animations", [])):
        name = str(animation.get("name", index))
        clips[f"{name}.{index}" if name in clips else name] = partial(_clip, document, animation, parents)
    return clips


def _local(node: Json) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    linear = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix() * node.get("scale", [1, 1, 1])
    return affine(linear, np.array(node.get("translation", [0, 0, 0]), float))


def _vrm_roles(document: Json) -> dict[str, int]:
    extensions = document.get("extensions", {})
    bones = {bone["bone"]: bone for bone in extensions.get("VRM", {}).get("humanoid", {}).get("humanBones", [])}
    bones |= extensions.get("VRMC_vrm", {}).get("humanoid", {}).get("humanBones", {})
    known = range(len(document.get("nodes", [])))
    return {
        VRM_ROLES[name]: bone["node"] for name, bone in bones.items() if name in VRM_ROLES and bone["node"] in known
    }


def _clip(document: Document, animation: Json, parents: Array) -> Clip:
    tracks = []
    for channel in animation["channels"]:
        target, sampler = channel["target"], animation["samplers"][channel["sampler"]]
        if "node" in target and target["path"] in ("translation", "rotation", "scale"):
            within_limit(document.count(sampler["input"]), "frames")
            times, keys = document.array(sampler["input"]).ravel(), document.array(sampler["output"])
            tracks.append((target["node"], target["path"], times, keys, sampler.get("interpolation", "LINEAR")))
    if not tracks:
        raise InputError(f"the clip {animation.get('name')!r} moves no joint. Choose another with `clip`.")
    start, end = min(track[2][0] for track in tracks), max(track[2][-1] for track in tracks)

    def at(seconds: float) -> Array:
        nodes = [dict(node) for node in document.json["nodes"]]
        for node, path, times, keys, interpolation in tracks:
            nodes[node][path] = _sample(times, keys, interpolation, start + seconds, path == "rotation")
        return to_world(np.array([_local(node) for node in nodes]), parents)

    return Clip(at, float(end - start), key_rate(max((track[2] for track in tracks), key=len)), float(start))


def _sample(times: Array, keys: Array, interpolation: str, time: float, turning: bool) -> Array:
    values = keys[1::3] if interpolation == "CUBICSPLINE" else keys
    k = int(np.searchsorted(times, time + 1e-6)) - 1
    if k < 0 or k == len(times) - 1 or interpolation == "STEP":
        return values[max(k, 0)]
    span = times[k + 1] - times[k]
    t, a, b = (time - times[k]) / span, values[k], values[k + 1]
    if interpolation == "CUBICSPLINE":
        slopes = (1 - t) * keys[3 * k + 2] - t * keys[3 * k + 3]
        return a + t * t * (3 - 2 * t) * (b - a) + span * t * (1 - t) * slopes
    if not turning:
        return a + t * (b - a)
    a, b = unit(a), unit(b) * (1 if dot(a, b) >= 0 else -1)
    angle = np.arccos(min(float(dot(a, b)), 1 - 1e-12))
    return np.sin((1 - t) * angle) * a + np.sin(t * angle) * b
