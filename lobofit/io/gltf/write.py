"""Writing GLB files: meshes with their materials, skinned to a skeleton or animated by morph targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, dot, norm
from lobofit.io.gltf.builder import ARRAY_BUFFER, ELEMENT_ARRAY_BUFFER, Builder
from lobofit.io.gltf.document import FLOAT, UNSIGNED_INT, UNSIGNED_SHORT, Json
from lobofit.io.gltf.materials import add_material
from lobofit.io.output import Animation, Files, Output
from lobofit.mesh.repair import weld
from lobofit.mesh.topology import vertex_normals
from lobofit.model.avatar import Avatar, Skeleton, to_world
from lobofit.model.material import WHITE, Material
from lobofit.model.scene import Mesh, Morphs
from lobofit.model.space import Placement, affine, nearest_rotation
from lobofit.rig.posing import posed

Clips = Mapping[str, tuple[float, Array]]  # by name: the frame rate, and (T, J, 4, 4) world transforms
Influences = tuple[Array, Array]  # (V, 4n) joint indices and (V, 4n) weights, largest first

_FIFTH_WEIGHT_FACTOR = 0.999  # just under 1, so that five equal weights do not leave four zeros
_SKINNING_TOLERANCE = 5e-5  # metres between a body's vertices and its skinned ones that are put down to rounding
_CONSTANT_SCALE_TOLERANCE = 1e-4  # relative change below which a joint's scale gets no animation channel


class _MorphedLayer(NamedTuple):
    """A mesh whose animation is being written as morph targets."""

    mesh: Mesh
    node: int
    vertex_ids: Array  # the mesh's index for each glTF vertex
    base: dict[str, Array]  # positions and normals in the first frame
    targets: list[Json]  # accessors of the offsets from those, for each later frame


def encode(output: Output) -> Files:
    """A GLB of one garment, skinned to the target's skeleton."""
    return {
        output.name: write_glb(output.mesh, output.skeleton, output.weights(), output.title, morphs=output.morphs())
    }


def write_glb(
    mesh: Mesh, skeleton: Skeleton, weights: Array, name: str, clips: Clips | None = None, morphs: Morphs | None = None
) -> bytes:
    """A GLB of one mesh, skinned by (V, J) weights. Only joints with a weight or a role, and their ancestors, go in."""
    needed = [*np.flatnonzero(weights.any(0)), *skeleton.roles.values()]
    joints = sorted({ancestor for joint in needed for ancestor in skeleton.lineage(int(joint))})
    parents = np.array([joints.index(parent) if parent >= 0 else -1 for parent in skeleton.parents[joints]])
    pruned = Skeleton(tuple(skeleton.names[joint] for joint in joints), parents, skeleton.transforms[joints])
    glb = Builder()
    skin = add_skin(glb, range(len(joints)), add_skeleton(glb, pruned))
    add_mesh(glb, name, mesh, skin, four_influences(weights[:, joints]), morphs)
    for clip_name, (fps, frames) in (clips or {}).items():
        add_clip(glb, clip_name, np.arange(len(frames)) / fps, frames[:, joints], parents)
    return glb.finish()


def encode_animation(name: str, animation: Animation, space: Placement) -> Files:
    """A GLB of a sequence, as one clip. `space` maps metres with Y up to the file's coordinates.

    Each layer of cloth has a morph target for each frame after the first. So has the body, unless skinning gives it.
    The keys are at the frames' own times, but glTF has none before zero.
    """
    glb = Builder()
    body = animation.target
    samples = range(len(animation.frames))
    times = (np.array(animation.frames) - min(animation.frames[0], 0)) / animation.fps
    rest = body.skeleton.moved(space)
    poses = np.array([animation.body(k).skeleton.moved(space).transforms for k in samples])
    add_skeleton(glb, replace(rest, transforms=poses[0]))
    body_mesh = Mesh.of(space(body.vertices), body.faces)
    is_skinned = all(_is_skinned(body, animation.body(k)) for k in samples)
    if is_skinned:
        add_mesh(
            glb, "body", body_mesh, add_skin(glb, range(len(rest.names)), rest.transforms), all_influences(body.weights)
        )
    clip = add_clip(glb, Path(name).stem, times, poses, rest.parents)
    morphed = [] if is_skinned else [("body", body_mesh)]
    morphed += [(Path(garment.name).stem, garment.mesh) for garment in animation.garments]

    def shapes(k: int) -> list[Array]:
        return [*([] if is_skinned else [animation.body(k).vertices]), *animation.cloth(k)]

    layers = []
    for (title, still), vertices in zip(morphed, shapes(0), strict=True):
        mesh = replace(still.checked(), vertices=space(vertices))
        node, vertex_ids = add_mesh(glb, title, mesh)
        layers.append(_MorphedLayer(mesh, node, vertex_ids, _positions_and_normals(mesh), []))
    for k in samples[1:]:
        for layer, vertices in zip(layers, shapes(k), strict=True):
            current = _positions_and_normals(replace(layer.mesh, vertices=space(vertices)))
            offsets = {key: current[key] - layer.base[key] for key in current}
            layer.targets.append(_add_attributes(glb, offsets, layer.vertex_ids))
    if len(samples) > 1:
        target_names = [f"frame {frame}" for frame in animation.frames[1:]]
        time_accessor = clip["samplers"][0]["input"]
        for layer in layers:
            add_morphs(glb, layer.node, dict(zip(target_names, layer.targets, strict=True)))
            add_channel(clip, layer.node, "weights", time_accessor, _add_one_hot_weights(glb, len(layer.targets)))
    return {name: glb.finish()}


def _is_skinned(rest: Avatar, pose: Avatar) -> bool:
    """Whether a pose's vertices are those that its skeleton gives."""
    return bool(norm(posed(rest, pose.skeleton).vertices - pose.vertices).max() < _SKINNING_TOLERANCE)


def add_morphs(glb: Builder, node: int, targets: Mapping[str, Json]) -> None:
    """Give a node's mesh named morph targets. Each maps attribute names to accessors of offsets."""
    mesh = glb.json["meshes"][glb.json["nodes"][node]["mesh"]]
    mesh["extras"] = {"targetNames": list(targets)}
    for primitive in mesh["primitives"]:
        primitive["targets"] = list(targets.values())


def _add_one_hot_weights(glb: Builder, target_count: int) -> int:
    """Add the morph weights that play n targets in turn: a row of zeros, and then the identity matrix.

    The accessor is sparse, since a dense one would grow as n².
    """
    ones = (target_count + np.arange(target_count) * (target_count + 1)).astype("<u4")
    entries = {
        "count": target_count,
        "indices": {"bufferView": glb.add_view(ones.tobytes()), "componentType": UNSIGNED_INT},
        "values": {"bufferView": glb.add_view(np.ones(target_count, "<f4").tobytes())},
    }
    count = target_count * (target_count + 1)
    return glb.add("accessors", {"componentType": FLOAT, "type": "SCALAR", "count": count, "sparse": entries})


def four_influences(weights: Array) -> Influences:
    """The four largest of each vertex's (V, J) weights, less the fifth largest, and normalised.

    The subtraction takes a joint's weight smoothly to zero where it drops out of the four. A jump would tear the cloth.
    """
    weights = np.pad(weights, [(0, 0), (0, 5)])
    joints = np.argsort(-weights, axis=1, kind="stable")[:, :5]
    largest = np.take_along_axis(weights, joints, 1)
    return _normalised(joints[:, :4], largest[:, :4] - _FIFTH_WEIGHT_FACTOR * largest[:, 4:])


def all_influences(weights: sparse.csr_array) -> Influences:
    """Every one of the sparse (V, J) weights, in as many sets of four as it takes."""
    weights = sparse.csr_array(weights, copy=True)
    weights.sum_duplicates()
    counts = np.diff(weights.indptr)
    rows = np.arange(len(counts)).repeat(counts)
    columns = np.arange(len(rows)) - weights.indptr[rows]
    largest_first = np.lexsort((-weights.data, rows))
    values = np.zeros((len(counts), (counts.max() + 3) // 4 * 4))
    values[rows, columns] = weights.data[largest_first]
    joints = np.zeros(values.shape, int)
    joints[rows, columns] = weights.indices[largest_first]
    return _normalised(joints, values)


def _normalised(joints: Array, weights: Array) -> Influences:
    """Influences as glTF requires them: the float32 weights sum to one, and a zero weight has joint 0."""
    weights = (weights / weights.sum(1, keepdims=True).clip(1e-30)).astype("f4")
    weights[:, 0] += 1 - weights.sum(1)
    return np.where(weights > 0, joints, 0), weights


def _local_trs(transforms: Array, parents: Array) -> tuple[Array, Array, Array]:
    """Decompose (J, 4, 4) world transforms into local (J, 3) translations, (J, 3, 3) rotations and (J, 3) scales."""
    local = np.where(parents[:, None, None] < 0, transforms, np.linalg.pinv(transforms[parents]) @ transforms)
    linear = local[:, :3, :3]
    # A reflection always becomes a negative X scale. Otherwise each frame of a clip could choose a different axis.
    axis_signs = np.where(np.linalg.det(linear) < 0, [[-1], [1], [1]], 1).T
    rotations = nearest_rotation(linear * axis_signs[:, None])
    scales = dot(rotations.mT, linear.mT)
    return local[:, :3, 3], rotations, np.where(np.abs(scales) > 1e-12, scales, 1)


def add_skeleton(glb: Builder, skeleton: Skeleton) -> Array:
    """Add the joints as the first nodes of an empty GLB, in a new scene with a single root.

    Returns the nodes' (J, 4, 4) world transforms. They differ from the skeleton's where a local transform has shear.
    """
    parents = skeleton.parents
    translations, rotations, scales = _local_trs(skeleton.transforms, parents)
    for joint, name in enumerate(skeleton.names):
        node = {"name": name, "translation": translations[joint].tolist(), "scale": scales[joint].tolist()}
        node["rotation"] = Rotation.from_matrix(rotations[joint]).as_quat().tolist()
        if joint in parents:
            node["children"] = np.flatnonzero(parents == joint).tolist()
        glb.add("nodes", node)
    roots = np.flatnonzero(parents < 0).tolist()
    if len(roots) != 1:
        roots = [glb.add("nodes", {"name": "Armature", "children": roots})]
    glb.json["scene"] = glb.add("scenes", {"nodes": roots})
    return to_world(affine(rotations * scales[:, None], translations), parents)


def add_skin(glb: Builder, joints: Sequence[int], bind_pose: Array) -> int:
    """Add a skin of K nodes, whose world transforms in the bind pose are (K, 4, 4), and return its index."""
    inverse_bind = np.linalg.pinv(bind_pose)
    inverse_bind[:, 3] = [0, 0, 0, 1]
    return glb.add("skins", {"joints": list(joints), "inverseBindMatrices": glb.add_accessor(inverse_bind.mT)})


def add_mesh(
    glb: Builder,
    name: str,
    mesh: Mesh,
    skin: int | None = None,
    influences: Influences | None = None,
    morphs: Morphs | None = None,
) -> tuple[int, Array]:
    """Add a mesh to the scene, with one primitive for each material that it uses.

    Returns the index of its node, and the index in `mesh` of each glTF vertex, since UV seams duplicate vertices.
    """
    morphs = morphs or {}
    if any(morph.weight for morph in morphs.values()):  # a player adds the default weights' offsets again
        mesh = replace(mesh, vertices=mesh.vertices - sum(morph.weight * morph.offsets for morph in morphs.values()))
    vertex_ids, uv_sets, corners = _split_at_seams(mesh)
    per_vertex = _positions_and_normals(mesh)
    if mesh.colours is not None:
        per_vertex["COLOR_0"] = np.nan_to_num(mesh.colours).clip(0, 1)
    attributes = _add_attributes(glb, per_vertex, vertex_ids)
    if influences:
        joints, weights = influences
        for semantic, values, component in [("JOINTS", joints, UNSIGNED_SHORT), ("WEIGHTS", weights, FLOAT)]:
            for k, four_columns in enumerate(np.hsplit(values[vertex_ids], values.shape[1] // 4)):
                attributes[f"{semantic}_{k}"] = glb.add_accessor(four_columns, component, ARRAY_BUFFER)
    for k, uvs in enumerate(uv_sets):  # glTF's v runs downwards
        attributes[f"TEXCOORD_{k}"] = glb.add_accessor(uvs * [1, -1] + [0, 1], target=ARRAY_BUFFER)
    triangle_corners, polygon_of = mesh.fans
    triangles = corners[triangle_corners]
    slots = mesh.slots[polygon_of]
    vertex_alpha = mesh.colours is not None and bool((mesh.colours[:, 3:] < 1).any())
    default_material = Material() if mesh.colours is None else Material(colour=WHITE)
    primitives = [
        {
            "attributes": attributes,
            "indices": glb.add_accessor(triangles[slots == slot].ravel(), UNSIGNED_INT, ELEMENT_ARRAY_BUFFER),
            "material": add_material(glb, material, len(uv_sets), vertex_alpha),
        }
        for slot, material in enumerate(mesh.materials or [default_material])
        if slot in slots
    ]
    node = {"name": name, "mesh": glb.add("meshes", {"name": name, "primitives": primitives})}
    if skin is not None:
        node["skin"] = skin
    node_index = glb.add("nodes", node)
    glb.json["scenes"][glb.json["scene"]].setdefault("nodes", []).append(node_index)
    if morphs:
        targets = {}
        for morph_name, morph in morphs.items():
            normals = _positions_and_normals(replace(mesh, vertices=mesh.vertices + morph.offsets))["NORMAL"]
            offsets = {"POSITION": morph.offsets, "NORMAL": normals - per_vertex["NORMAL"]}
            targets[morph_name] = _add_attributes(glb, offsets, vertex_ids)
        add_morphs(glb, node_index, targets)
        glb.json["meshes"][-1]["weights"] = [morph.weight for morph in morphs.values()]
    return node_index, vertex_ids


def _add_attributes(glb: Builder, attributes: dict[str, Array], vertex_ids: Array) -> Json:
    """Store the rows `vertex_ids` of each (V, D) float attribute, and return the accessors by name."""
    return {name: glb.add_accessor(values[vertex_ids], target=ARRAY_BUFFER) for name, values in attributes.items()}


def _positions_and_normals(mesh: Mesh) -> dict[str, Array]:
    """The (V, 3) POSITION and NORMAL attributes. Coincident vertices share a normal, so that seams shade smoothly."""
    welded = weld(mesh.vertices, 0)
    normals = vertex_normals(mesh.vertices, welded[mesh.faces])[welded]
    normals[norm(normals) < 0.5] = [0, 1, 0]  # glTF needs a unit normal even where there is no surface
    return {"POSITION": mesh.vertices, "NORMAL": normals}


def _split_at_seams(mesh: Mesh) -> tuple[Array, list[Array], Array]:
    """Duplicate the vertices on UV seams, since glTF has one UV per vertex. The copies follow the user's vertices.

    Returns the (N,) original index of each new vertex, the (N, 2) UV sets, and the (C,) new vertex at each corner.
    """
    count = len(mesh.vertices)
    if not mesh.uv_sets:
        return np.arange(count), [], mesh.corners
    corner_uvs = np.nan_to_num(np.column_stack(mesh.uv_sets)).clip(-1e30, 1e30)
    # A wedge is a distinct combination of a vertex and its UVs. They come sorted by vertex.
    wedges, wedge_of = np.unique(np.column_stack([mesh.corners, corner_uvs]), axis=0, return_inverse=True)
    wedge_vertex = wedges[:, 0].astype(np.int64)
    is_copy = np.diff(wedge_vertex, prepend=-1) == 0
    vertex_ids = np.concatenate([np.arange(count), wedge_vertex[is_copy]])
    wedge_vertex[is_copy] = count + np.arange(is_copy.sum())
    uvs = np.zeros((len(vertex_ids), corner_uvs.shape[1]))
    uvs[wedge_vertex] = wedges[:, 1:]
    return vertex_ids, np.hsplit(uvs, len(mesh.uv_sets)), wedge_vertex[wedge_of.ravel()]


def add_clip(glb: Builder, name: str, times: Array, frames: Array, parents: Array) -> Json:
    """Animate the first J nodes by (T, J, 4, 4) world transforms at (T,) seconds. Returns the animation's JSON."""
    poses = [_local_trs(frame, parents) for frame in frames]
    translations, rotations, scales = map(np.array, zip(*poses, strict=True))
    clip: Json = {"name": name, "samplers": [], "channels": []}
    time_accessor = glb.add_accessor(times)
    for joint in range(len(parents)):
        keys = {"translation": translations[:, joint], "rotation": _continuous_quaternions(rotations[:, joint])}
        if not np.allclose(scales[:, joint], glb.json["nodes"][joint]["scale"], rtol=_CONSTANT_SCALE_TOLERANCE):
            keys["scale"] = scales[:, joint]
        for path, values in keys.items():
            add_channel(clip, joint, path, time_accessor, glb.add_accessor(values))
    glb.add("animations", clip)
    return clip


def _continuous_quaternions(rotations: Array) -> Array:
    """(T, 4) quaternions of (T, 3, 3) rotations, each in the same hemisphere as the one before it.

    A player that blends quaternions without checking their signs then still turns the short way.
    """
    keys = Rotation.from_matrix(rotations).as_quat()
    return keys * np.cumprod([1, *np.where(dot(keys[1:], keys[:-1]) < 0, -1, 1)])[:, None]


def add_channel(clip: Json, node: int, path: str, time_accessor: int, key_accessor: int) -> None:
    clip["channels"].append({"sampler": len(clip["samplers"]), "target": {"node": node, "path": path}})
    clip["samplers"].append({"input": time_accessor, "output": key_accessor})
