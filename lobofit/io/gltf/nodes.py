"""Reading glTF's node hierarchy as a skeleton, and its animations as clips."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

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

_KEY_TOLERANCE = 1e-6  # seconds: a time this little before a key counts as having reached it
_PATHS = ("translation", "rotation", "scale", "weights")
Deform = Callable[[list[Json], Array], Array]  # maps all nodes and their world transforms to the scene's vertices


class _Track(NamedTuple):
    """An animation channel with its sampler."""

    node: int
    path: str  # "translation", "rotation", "scale" or "weights"
    times: Array  # (T,) seconds
    keys: Array
    interpolation: str


def read_skeleton(document: Document) -> Skeleton:
    """A skeleton in which every node is a joint, with the same index. It has roles only if the file is a VRM."""
    nodes: list[Json] = document.json.get("nodes", [])
    within_limit(len(nodes), "joints")
    parents = np.full(len(nodes), -1)
    for index, node in enumerate(nodes):
        parents[node.get("children", [])] = index
    _, depth = parents_first(parents)
    within_limit(depth, "levels of nesting")
    names = tuple(str(node.get("name", f"node {index}")) for index, node in enumerate(nodes))
    world = to_world(np.array([_local_transform(node) for node in nodes]).reshape(-1, 4, 4), parents)
    return Skeleton(names, parents, world, _vrm_roles(document.json))


def read_clips(document: Document, parents: Array, deform: Deform) -> dict[str, Callable[[], Clip]]:
    """A loader for each animation, by name. A repeated name gets the animation's index as a suffix."""
    clips: dict[str, Callable[[], Clip]] = {}
    for index, animation in enumerate(document.json.get("animations", [])):
        name = str(animation.get("name", index))
        clips[f"{name}.{index}" if name in clips else name] = partial(_read_clip, document, animation, parents, deform)
    return clips


def _local_transform(node: Json) -> Array:
    """A node's (4, 4) transform relative to its parent: its column-major matrix, or translation·rotation·scale."""
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    linear = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix() * node.get("scale", [1, 1, 1])
    return affine(linear, np.array(node.get("translation", [0, 0, 0]), float))


def _vrm_roles(document: Json) -> dict[str, int]:
    """The node of each role, from the humanoid bones of VRM 0 (a list) or VRM 1 (a mapping)."""
    extensions = document.get("extensions", {})
    bones = {bone["bone"]: bone for bone in extensions.get("VRM", {}).get("humanoid", {}).get("humanBones", [])}
    bones |= extensions.get("VRMC_vrm", {}).get("humanoid", {}).get("humanBones", {})
    nodes = range(len(document.get("nodes", [])))
    return {
        VRM_ROLES[name]: bone["node"] for name, bone in bones.items() if name in VRM_ROLES and bone["node"] in nodes
    }


def _tracks(document: Document, animation: Json) -> Iterator[_Track]:
    """The channels that move or morph nodes, whether they name them or point to them."""
    for channel in animation["channels"]:
        target = channel["target"]
        node = target.get("node")
        path = target["path"]
        pointer = target.get("extensions", {}).get("KHR_animation_pointer", {}).get("pointer", "")
        if match := re.fullmatch(r"/nodes/(\d+)/(\w+)", pointer):
            node = int(match[1])
            path = match[2]
        if node is not None and path in _PATHS:
            sampler = animation["samplers"][channel["sampler"]]
            within_limit(document.count(sampler["input"]), "frames")
            times = document.array(sampler["input"]).ravel()
            keys = document.array(sampler["output"])
            interpolation = sampler.get("interpolation", "LINEAR")
            if path == "weights":  # all the targets' weights, key after key
                keys = keys.reshape(len(times) * (3 if interpolation == "CUBICSPLINE" else 1), -1)
            yield _Track(node, path, times, keys, interpolation)


def _read_clip(document: Document, animation: Json, parents: Array, deform: Deform) -> Clip:
    """Its rate is that of the channel with the most keys."""
    tracks = list(_tracks(document, animation))
    if not tracks:
        raise InputError(f"the clip {animation.get('name')!r} moves no joint. Choose another with `clip`.")
    start = float(min(track.times[0] for track in tracks))
    end = float(max(track.times[-1] for track in tracks))

    def posed(seconds: float) -> tuple[list[Json], Array]:
        nodes = [dict(node) for node in document.json["nodes"]]
        for node, path, times, keys, interpolation in tracks:
            nodes[node][path] = _sample(times, keys, interpolation, start + seconds, path == "rotation").tolist()
        return nodes, to_world(np.array([_local_transform(node) for node in nodes]), parents)

    return Clip(
        lambda seconds: posed(seconds)[1],
        end - start,
        key_rate(max((track.times for track in tracks), key=len)),
        start,
        points=lambda seconds: deform(*posed(seconds)),
        skeletal=any(track.path != "weights" for track in tracks),
    )


def _sample(times: Array, keys: Array, interpolation: str, time: float, is_rotation: bool) -> Array:
    """Evaluate an animation sampler at `time` seconds. Its first and last values hold outside its keys.

    CUBICSPLINE is a Hermite spline, with three rows of `keys` for each time: in-tangent, value and out-tangent.
    LINEAR rotations are interpolated by slerp along the shorter arc. The quaternion returned is not normalised.
    """
    values = keys[1::3] if interpolation == "CUBICSPLINE" else keys
    k = int(np.searchsorted(times, time + _KEY_TOLERANCE)) - 1
    if k < 0 or k == len(times) - 1 or interpolation == "STEP":
        return values[max(k, 0)]
    span = times[k + 1] - times[k]
    t = (time - times[k]) / span
    a = values[k]
    b = values[k + 1]
    if interpolation == "CUBICSPLINE":
        tangents = (1 - t) * keys[3 * k + 2] - t * keys[3 * k + 3]
        return a + t * t * (3 - 2 * t) * (b - a) + span * t * (1 - t) * tangents
    if not is_rotation:
        return a + t * (b - a)
    b = unit(b) if dot(a, b) >= 0 else -unit(b)
    a = unit(a)
    angle = np.arccos(min(float(dot(a, b)), 1 - 1e-12))
    return np.sin((1 - t) * angle) * a + np.sin(t * angle) * b
