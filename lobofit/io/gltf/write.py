"""Writing GLB: a mesh with its materials, skinned to a skeleton."""

import copy
import io
import json
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from lobofit.arrays import Array, dot, norm
from lobofit.io.gltf.document import COMPONENTS, WIDTHS, Json
from lobofit.io.gltf.read import TEXTURES
from lobofit.mesh.repair import weld
from lobofit.mesh.topology import vertex_normals
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.scene import Material, Mesh
from lobofit.model.space import affine, nearest_rotation

_ARRAY, _INDICES = 34962, 34963


class _Builder:
    def __init__(self) -> None:
        self.json: Json = {"asset": {"version": "2.0", "generator": "LoBoFit"}}
        self.binary = bytearray()

    def add(self, kind: str, item: Json) -> int:
        self.json.setdefault(kind, []).append(item)
        return len(self.json[kind]) - 1

    def view(self, content: bytes, target: int | None = None) -> int:
        view = {"buffer": 0, "byteOffset": len(self.binary), "byteLength": len(content)}
        self.binary += content + bytes(-len(content) % 4)
        return self.add("bufferViews", view | ({"target": target} if target else {}))

    def array(self, values: Array, component: int = 5126, target: int | None = None) -> int:
        values = values.reshape(len(values), -1).astype(COMPONENTS[component])
        kind = next(name for name, width in WIDTHS.items() if width == values.shape[1])
        accessor = {"bufferView": self.view(values.tobytes(), target), "componentType": component, "count": len(values)}
        return self.add(
            "accessors", accessor | {"type": kind, "min": values.min(0).tolist(), "max": values.max(0).tolist()}
        )

    def material(self, material: Material, textured: bool) -> int:
        written: dict[str, Any] = copy.deepcopy({"pbrMetallicRoughness": {"metallicFactor": 0}, **material.gltf})
        written["pbrMetallicRoughness"]["baseColorFactor"] = list(material.colour)
        for role, image in material.maps.items():
            if textured and (portable := _portable(image)):
                source = self.add("images", {"bufferView": self.view(portable[0]), "mimeType": portable[1]})
                section, key = TEXTURES[role]
                (written[section] if section else written)[key] = {"index": self.add("textures", {"source": source})}
        return self.add("materials", written | {"name": material.name, "doubleSided": True})

    def finish(self) -> bytes:
        text = json.dumps(self.json | {"buffers": [{"byteLength": len(self.binary)}]}).encode()
        text += b" " * (-len(text) % 4)
        chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(self.binary), b"BIN\0")
        return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks) + len(self.binary)) + chunks + self.binary


def _portable(image: bytes) -> tuple[bytes, str] | None:
    """glTF takes PNG and JPEG only."""
    if image.startswith((b"\x89PNG", b"\xff\xd8")):
        return image, "image/png" if image.startswith(b"\x89") else "image/jpeg"
    try:
        Image.open(io.BytesIO(image)).convert("RGBA").save(converted := io.BytesIO(), "PNG")
    except (OSError, Image.DecompressionBombError):
        return None
    return converted.getvalue(), "image/png"


def _split_at_seams(mesh: Mesh) -> tuple[Array, Array, Array]:
    """glTF has one UV a vertex, so seams add vertices after the user's: their origins, UVs and the new corners."""
    count = len(mesh.vertices)
    if mesh.uvs is None:
        return np.arange(count), np.zeros((count, 2)), mesh.corners
    kinds, kind = np.unique(np.column_stack([mesh.corners, mesh.uvs]), axis=0, return_inverse=True)
    number = kinds[:, 0].astype(np.int64)
    extra = np.diff(number, prepend=-1) == 0
    origins = np.concatenate([np.arange(count), number[extra]])
    number[extra] = count + np.arange(extra.sum())
    uvs = np.zeros((len(origins), 2))
    uvs[number] = kinds[:, 1:]
    return origins, uvs, number[kind.ravel()]


def _four_largest(weights: Array) -> tuple[Array, Array]:
    """Less the fifth, so that no joint's weight jumps where it leaves the four: that would tear the cloth."""
    weights = np.pad(weights, [(0, 0), (0, 5)])
    joints = np.argsort(-weights, axis=1, kind="stable")[:, :5]
    shares = np.take_along_axis(weights, joints, 1)
    shares = shares[:, :4] - 0.999 * shares[:, 4:]
    shares = (shares / shares.sum(1, keepdims=True)).astype("f4")
    shares[:, 0] += 1 - shares.sum(1)
    return np.where(shares > 0, joints[:, :4], 0), shares


def _poses(transforms: Array, parents: Array) -> tuple[Array, Array, Array]:
    """Translation, rotation and scale of each joint, relative to its parent."""
    local = np.where(parents[:, None, None] < 0, transforms, np.linalg.pinv(transforms[parents]) @ transforms)
    linear = local[:, :3, :3]
    rotations = nearest_rotation(linear)
    scales = dot(rotations.mT, linear.mT)
    return local[:, :3, 3], rotations, np.where(np.abs(scales) > 1e-12, scales, 1)


def write_glb(
    mesh: Mesh, skeleton: Skeleton, weights: Array, name: str, clips: Mapping[str, tuple[float, Array]] | None = None
) -> bytes:
    """`weights` is (V, J). Each clip is its frame rate and (T, J, 4, 4) world transforms."""
    glb, needed = _Builder(), [*np.flatnonzero(weights.any(0)), *skeleton.roles.values()]
    kept = sorted({joint for leaf in needed for joint in skeleton.lineage(int(leaf))})
    parents = np.array([kept.index(p) if p >= 0 else -1 for p in skeleton.parents[kept]])
    shifts, rotations, scales = _poses(skeleton.transforms[kept], parents)
    for k, joint in enumerate(kept):
        node = {"name": skeleton.names[joint], "translation": shifts[k].tolist(), "scale": scales[k].tolist()}
        children = {"children": np.flatnonzero(parents == k).tolist()} if k in parents else {}
        glb.add("nodes", node | {"rotation": Rotation.from_matrix(rotations[k]).as_quat().tolist()} | children)
    roots = np.flatnonzero(parents < 0).tolist()
    roots = roots if len(roots) == 1 else [glb.add("nodes", {"name": "Armature", "children": roots})]
    unbind = np.linalg.inv(to_world(affine(rotations * scales[:, None], shifts), parents))
    unbind[:, 3] = [0, 0, 0, 1]
    glb.add("skins", {"joints": list(range(len(kept))), "inverseBindMatrices": glb.array(unbind.mT)})
    glb.add("meshes", {"name": name, "primitives": _primitives(glb, mesh, weights[:, kept])})
    glb.json["scene"] = glb.add("scenes", {"nodes": [*roots, glb.add("nodes", {"name": name, "mesh": 0, "skin": 0})]})
    for title, (fps, frames) in (clips or {}).items():
        _animate(glb, title, fps, frames[:, kept], parents)
    return glb.finish()


def _primitives(glb: _Builder, mesh: Mesh, weights: Array) -> list[Json]:
    origins, uvs, corners = _split_at_seams(mesh)
    welded = weld(mesh.vertices, 0)
    normals = vertex_normals(mesh.vertices, welded[mesh.faces])[welded]
    normals[norm(normals) < 0.5] = [0, 1, 0]
    joints, shares = _four_largest(weights)
    columns = {"POSITION": mesh.vertices, "NORMAL": normals, "WEIGHTS_0": shares}
    columns |= {} if mesh.colours is None else {"COLOR_0": mesh.colours.clip(0, 1)}
    attributes = {key: glb.array(values[origins], target=_ARRAY) for key, values in columns.items()}
    attributes["JOINTS_0"] = glb.array(joints[origins], 5123, _ARRAY)
    if mesh.uvs is not None:
        attributes["TEXCOORD_0"] = glb.array(np.nan_to_num(uvs) * [1, -1] + [0, 1], target=_ARRAY)
    triangles, slots = corners[mesh.fans[0]], mesh.slots[mesh.fans[1]]
    return [
        {
            "attributes": attributes,
            "indices": glb.array(triangles[slots == slot].ravel(), 5125, _INDICES),
            "material": glb.material(material, mesh.uvs is not None),
        }
        for slot, material in enumerate(mesh.materials or [Material()])
        if slot in slots
    ]


def _animate(glb: _Builder, name: str, fps: float, frames: Array, parents: Array) -> None:
    shifts, rotations, _ = (np.array(part) for part in zip(*(_poses(frame, parents) for frame in frames), strict=True))
    times, samplers, channels = glb.array(np.arange(len(frames)) / fps), list[Json](), []
    for joint in range(len(parents)):
        for path, keys in [
            ("translation", shifts[:, joint]),
            ("rotation", Rotation.from_matrix(rotations[:, joint]).as_quat()),
        ]:
            channels.append({"sampler": len(samplers), "target": {"node": joint, "path": path}})
            samplers.append({"input": times, "output": glb.array(keys)})
    glb.add("animations", {"name": name, "samplers": samplers, "channels": channels})
