"""Reading glTF, GLB and VRM."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.arrays import Array, apply, dot, unit
from lobofit.errors import InputError
from lobofit.io.gltf.document import Document, Json
from lobofit.model.avatar import Skeleton, parents_first, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import Clip, key_rate
from lobofit.model.scene import Material, Mesh, Scene, merge, skin_matrix
from lobofit.model.space import affine, transform
from lobofit.rig.names import VRM_ROLES

# Where a material names each kind of texture.
TEXTURES = {
    "colour": ("pbrMetallicRoughness", "baseColorTexture"),
    "roughness": ("pbrMetallicRoughness", "metallicRoughnessTexture"),
    "normal": ("", "normalTexture"),
    "occlusion": ("", "occlusionTexture"),
    "emissive": ("", "emissiveTexture"),
}


def read_gltf(path: Path, allow_outside: bool = False) -> Scene:
    document = Document(path, allow_outside)
    nodes: list[Json] = document.json.get("nodes", [])
    within_limit(len(nodes), "joints")
    parents = np.full(len(nodes), -1)
    for index, node in enumerate(nodes):
        parents[node.get("children", [])] = index
    within_limit(parents_first(parents)[1], "levels of nesting")
    names = tuple(str(node.get("name", f"node {index}")) for index, node in enumerate(nodes))
    world = to_world(np.array([_local(node) for node in nodes]).reshape(-1, 4, 4), parents)
    skeleton = Skeleton(names, parents, world, _vrm_roles(document.json))
    scenes = document.json.get("scenes")
    roots = set(document.item("scenes", document.json.get("scene", 0)).get("nodes", [])) if scenes else None
    materials = [_material(document, index) for index in range(len(document.json.get("materials", [])))]
    meshes, weights, props = [], [], []
    for index, node in enumerate(nodes):
        if "mesh" not in node or (roots is not None and roots.isdisjoint(skeleton.lineage(index))):
            continue
        source = document.item("meshes", node["mesh"])
        for primitive in source["primitives"]:
            if primitive.get("mode", 4) < 4 or "POSITION" not in primitive["attributes"]:
                continue
            attributes, indices = document.primitive(primitive)
            morphs = zip(node.get("weights") or source.get("weights") or [], primitive.get("targets", []), strict=False)
            for amount, morph in morphs:
                if amount and "POSITION" in morph:
                    attributes["POSITION"] = attributes["POSITION"] + amount * document.array(morph["POSITION"])
            skinned = "skin" in node and "JOINTS_0" in attributes
            vertices, skin = _skin(document, node, attributes, world) if skinned else _rigid(index, attributes, world)
            mesh = _mesh(vertices, _triangles(indices, primitive.get("mode", 4)), attributes)
            if "material" in primitive:
                mesh = replace(mesh, materials=(materials[primitive["material"]],))
            meshes.append((str(node.get("name") or source.get("name") or names[index]), mesh))
            weights.append(skin)
            props.append(np.full(len(vertices), not skinned))
    clips = {
        str(animation.get("name", index)): partial(_clip, document, animation, parents)
        for index, animation in enumerate(document.json.get("animations", []))
    }
    scene = Scene(skeleton=skeleton, clips=clips, metres=1.0, up="y")
    if not meshes:
        return scene
    return replace(scene, mesh=merge(meshes), weights=sparse.vstack(weights).tocsr(), props=np.concatenate(props))


def _local(node: Json) -> Array:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    linear = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix() * node.get("scale", [1, 1, 1])
    return affine(linear, np.array(node.get("translation", [0, 0, 0]), float))


def _triangles(indices: Array, mode: int) -> Array:
    if mode == 4:
        return indices.reshape(-1, 3)
    k = np.arange(len(indices) - 2)
    strip, fan = [k, k + 1 + k % 2, k + 2 - k % 2], [k + 1, k + 2, 0 * k]
    return indices[np.column_stack(strip if mode == 5 else fan)]


def _mesh(vertices: Array, faces: Array, attributes: dict[str, Array]) -> Mesh:
    mesh = Mesh.of(vertices, faces).checked()
    uvs, colours = attributes.get("TEXCOORD_0"), attributes.get("COLOR_0")
    return replace(
        mesh,
        uvs=None if uvs is None else uvs[mesh.corners] * [1, -1] + [0, 1],
        colours=None if colours is None else colours[:, :3],
    )


def _rigid(node: int, attributes: dict[str, Array], world: Array) -> tuple[Array, sparse.csr_array]:
    owner = np.full((len(attributes["POSITION"]), 1), node)
    return transform(world[node], attributes["POSITION"]), skin_matrix(owner, np.ones(owner.shape), len(world))


def _skin(document: Document, node: Json, attributes: dict[str, Array], world: Array) -> tuple[Array, sparse.csr_array]:
    """A skinned mesh follows its joints alone: its own node's transform does not apply."""
    skin = document.item("skins", node["skin"])
    joints = np.array(skin["joints"], int)
    matrices = world[joints]
    if "inverseBindMatrices" in skin:
        matrices = matrices @ document.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4)[: len(joints)].mT
    sets = [name.removeprefix("JOINTS") for name in attributes if name.startswith("JOINTS_")]
    slots, weights = (np.hstack([attributes[kind + k] for k in sets]) for kind in ("JOINTS", "WEIGHTS"))
    weights = np.nan_to_num(weights.astype(float), posinf=0).clip(0)
    slots = np.where(weights > 0, slots, 0)
    weights[:, 0] += weights.sum(1) == 0
    weights /= weights.sum(1, keepdims=True)
    blended = (skin_matrix(slots, weights, len(joints)) @ matrices.reshape(-1, 16)).reshape(-1, 4, 4)
    vertices = apply(blended[:, :3, :3], attributes["POSITION"]) + blended[:, :3, 3]
    return vertices, skin_matrix(joints[slots], weights, len(world))


def _material(document: Document, index: int) -> Material:
    source = document.item("materials", index)
    rest = {key: value for key, value in source.items() if key not in ("extensions", "extras")}
    rest["pbrMetallicRoughness"] = dict(rest.get("pbrMetallicRoughness", {}))
    maps = {}
    for role, (section, key) in TEXTURES.items():
        used = (rest[section] if section else rest).pop(key, None)
        if used and "source" in (texture := document.item("textures", used["index"])):
            image = document.item("images", texture["source"])
            if (
                content := document.view(image["bufferView"])
                if "bufferView" in image
                else document.resource(image["uri"])
            ):
                maps[role] = content
    colour = tuple(map(float, rest["pbrMetallicRoughness"].get("baseColorFactor", [1, 1, 1, 1])))
    return Material(str(source.get("name", f"material {index}")), colour, maps, rest)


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

    return Clip(at, float(end - start), key_rate(max((track[2] for track in tracks), key=len)))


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
