"""Writing GLB: meshes with their materials, skinned to a skeleton or moved by morph targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, dot, norm
from lobofit.io.gltf.builder import FLOAT, INDICES, INT, SHORT, VERTICES, Builder
from lobofit.io.gltf.document import Json
from lobofit.io.gltf.materials import write_material
from lobofit.io.output import Animation, Files, Output
from lobofit.mesh.repair import weld
from lobofit.mesh.topology import vertex_normals
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.material import WHITE, Material
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement, affine, nearest_rotation

Clips = Mapping[str, tuple[float, Array]]  # each one's frame rate, and (T, J, 4, 4) world transforms


def encode(output: Output) -> Files:
    return {output.name: write_glb(output.mesh, output.skeleton, output.weights(), output.title)}


def write_glb(mesh: Mesh, skeleton: Skeleton, weights: Array, name: str, clips: Clips | None = None) -> bytes:
    """`weights` is (V, J). Joints that move nothing and have no role are left out."""
    glb, needed = Builder(), [*np.flatnonzero(weights.any(0)), *skeleton.roles.values()]
    kept = sorted({joint for leaf in needed for joint in skeleton.lineage(int(leaf))})
    parents = np.array([kept.index(p) if p >= 0 else -1 for p in skeleton.parents[kept]])
    rig = Skeleton(tuple(skeleton.names[joint] for joint in kept), parents, skeleton.transforms[kept])
    skin = add_skin(glb, range(len(kept)), add_skeleton(glb, rig))
    add_mesh(glb, name, mesh, skin, four_largest(weights[:, kept]))
    for title, (fps, frames) in (clips or {}).items():
        add_clip(glb, title, np.arange(len(frames)) / fps, frames[:, kept], parents)
    return glb.finish()


def encode_animation(name: str, animation: Animation, space: Placement) -> Files:
    """The body is skinned. Each layer has a morph target for each frame after the first, and the clip plays them."""
    glb, target, samples = Builder(), animation.target, range(len(animation.frames))
    rest, times = target.skeleton.moved(space), np.array(samples) * animation.frames.step / animation.fps
    poses = np.array([animation.body(k).skeleton.moved(space).transforms for k in samples])
    add_skeleton(glb, replace(rest, transforms=poses[0]))
    skin = add_skin(glb, range(len(rest.names)), rest.transforms)
    add_mesh(glb, "body", Mesh.of(space(target.vertices), target.faces), skin, all_influences(target.weights))
    clip, layers = add_clip(glb, Path(name).stem, times, poses, rest.parents), []
    for garment, vertices in zip(animation.garments, animation.cloth(0), strict=True):
        mesh = replace(garment.mesh.checked(), vertices=space(vertices))
        node, origins = add_mesh(glb, Path(garment.name).stem, mesh)
        layers.append((node, origins, mesh, _shape(mesh), list[Json]()))
    for k in samples[1:]:
        for (_, origins, mesh, first, targets), vertices in zip(layers, animation.cloth(k), strict=True):
            shape = _shape(replace(mesh, vertices=space(vertices)))
            targets.append({key: glb.array((shape[key] - first[key])[origins], target=VERTICES) for key in first})
    for node, *_, targets in layers if len(samples) > 1 else ():
        add_morphs(glb, node, {f"frame {frame}": own for frame, own in zip(animation.frames[1:], targets, strict=True)})
        _add_channel(clip, node, "weights", clip["samplers"][0]["input"], _one_at_a_time(glb, len(targets)))
    return {name: glb.finish()}


def add_morphs(glb: Builder, node: int, targets: Mapping[str, Json]) -> None:
    """Each name has its attributes' accessors."""
    written = glb.json["meshes"][glb.json["nodes"][node]["mesh"]]
    written["extras"] = {"targetNames": list(targets)}
    for primitive in written["primitives"]:
        primitive["targets"] = list(targets.values())


def _one_at_a_time(glb: Builder, targets: int) -> int:
    """Morph weights: none at the first key, then each in turn. Sparse, or they would grow as the square."""
    places = (targets + np.arange(targets) * (targets + 1)).astype("<u4")
    few = {"count": targets, "indices": {"bufferView": glb.view(places.tobytes()), "componentType": INT}}
    few["values"] = {"bufferView": glb.view(np.ones(targets, "<f4").tobytes())}
    count = targets * (targets + 1)
    return glb.add("accessors", {"componentType": FLOAT, "type": "SCALAR", "count": count, "sparse": few})


def four_largest(weights: Array) -> tuple[Array, Array]:
    """Less the fifth, so that no joint's weight jumps where it leaves the four: that would tear the cloth."""
    weights = np.pad(weights, [(0, 0), (0, 5)])
    joints = np.argsort(-weights, axis=1, kind="stable")[:, :5]
    shares = np.take_along_axis(weights, joints, 1)
    return _summing_to_one(joints[:, :4], shares[:, :4] - 0.999 * shares[:, 4:])


def all_influences(weights: sparse.csr_array) -> tuple[Array, Array]:
    """Joints and weights, largest first, in as many sets of four as it takes."""
    weights = sparse.csr_array(weights, copy=True)
    weights.sum_duplicates()
    counts = np.diff(weights.indptr)
    rows = np.arange(len(counts)).repeat(counts)
    order, places = np.lexsort((-weights.data, rows)), (rows, np.arange(len(rows)) - weights.indptr[rows])
    shares = np.zeros((len(counts), -(-counts.max() // 4) * 4))
    joints = np.zeros(shares.shape, int)
    joints[places], shares[places] = weights.indices[order], weights.data[order]
    return _summing_to_one(joints, shares)


def _summing_to_one(joints: Array, shares: Array) -> tuple[Array, Array]:
    shares = (shares / shares.sum(1, keepdims=True).clip(1e-30)).astype("f4")
    shares[:, 0] += 1 - shares.sum(1)
    return np.where(shares > 0, joints, 0), shares


def _poses(transforms: Array, parents: Array) -> tuple[Array, Array, Array]:
    """Translation, rotation and scale of each joint, relative to its parent."""
    local = np.where(parents[:, None, None] < 0, transforms, np.linalg.pinv(transforms[parents]) @ transforms)
    linear = local[:, :3, :3]
    # A mirror is always put along X, or each frame of a clip could choose another axis.
    rotations = nearest_rotation(linear * np.where(np.linalg.det(linear) < 0, [[-1], [1], [1]], 1).T[:, None])
    scales = dot(rotations.mT, linear.mT)
    return local[:, :3, 3], rotations, np.where(np.abs(scales) > 1e-12, scales, 1)


def add_skeleton(glb: Builder, skeleton: Skeleton) -> Array:
    """As the first nodes, in a new scene. Gives the (J, 4, 4) world transforms that those nodes come to."""
    parents = skeleton.parents
    shifts, rotations, scales = _poses(skeleton.transforms, parents)
    for k, name in enumerate(skeleton.names):
        node = {"name": name, "translation": shifts[k].tolist(), "scale": scales[k].tolist()}
        children = {"children": np.flatnonzero(parents == k).tolist()} if k in parents else {}
        glb.add("nodes", node | {"rotation": Rotation.from_matrix(rotations[k]).as_quat().tolist()} | children)
    roots = np.flatnonzero(parents < 0).tolist()
    roots = roots if len(roots) == 1 else [glb.add("nodes", {"name": "Armature", "children": roots})]
    glb.json["scene"] = glb.add("scenes", {"nodes": roots})
    return to_world(affine(rotations * scales[:, None], shifts), parents)


def add_skin(glb: Builder, joints: Sequence[int], bound: Array) -> int:
    """`bound` is where those nodes are while the mesh has its own shape."""
    unbind = np.linalg.pinv(bound)
    unbind[:, 3] = [0, 0, 0, 1]
    return glb.add("skins", {"joints": list(joints), "inverseBindMatrices": glb.array(unbind.mT)})


def add_mesh(
    glb: Builder, name: str, mesh: Mesh, skin: int | None = None, influences: tuple[Array, Array] | None = None
) -> tuple[int, Array]:
    """Its node in the scene, and which of the mesh's vertices each written one is."""
    origins, uv_sets, corners = _split_at_seams(mesh)
    columns = _shape(mesh) | ({} if mesh.colours is None else {"COLOR_0": np.nan_to_num(mesh.colours).clip(0, 1)})
    attributes = {key: glb.array(values[origins], target=VERTICES) for key, values in columns.items()}
    for kind, values, component in zip(("JOINTS", "WEIGHTS"), influences or (), (SHORT, FLOAT), strict=False):
        for k, four in enumerate(np.hsplit(values[origins], values.shape[1] // 4)):
            attributes[f"{kind}_{k}"] = glb.array(four, component, VERTICES)
    for k, uvs in enumerate(uv_sets):
        attributes[f"TEXCOORD_{k}"] = glb.array(uvs * [1, -1] + [0, 1], target=VERTICES)
    triangles, slots = corners[mesh.fans[0]], mesh.slots[mesh.fans[1]]
    sheer = mesh.colours is not None and bool((mesh.colours[:, 3:] < 1).any())
    plain = Material() if mesh.colours is None else Material(colour=WHITE)
    primitives = [
        {
            "attributes": attributes,
            "indices": glb.array(triangles[slots == slot].ravel(), INT, INDICES),
            "material": write_material(glb, material, len(uv_sets), sheer),
        }
        for slot, material in enumerate(mesh.materials or [plain])
        if slot in slots
    ]
    node = {"name": name, "mesh": glb.add("meshes", {"name": name, "primitives": primitives})}
    number = glb.add("nodes", node | ({} if skin is None else {"skin": skin}))
    glb.json["scenes"][glb.json["scene"]].setdefault("nodes", []).append(number)
    return number, origins


def _shape(mesh: Mesh) -> dict[str, Array]:
    welded = weld(mesh.vertices, 0)
    normals = vertex_normals(mesh.vertices, welded[mesh.faces])[welded]
    normals[norm(normals) < 0.5] = [0, 1, 0]
    return {"POSITION": mesh.vertices, "NORMAL": normals}


def _split_at_seams(mesh: Mesh) -> tuple[Array, list[Array], Array]:
    """glTF has one UV a vertex, so seams add vertices after the user's: their origins, UVs and the new corners."""
    count = len(mesh.vertices)
    if not mesh.uv_sets:
        return np.arange(count), [], mesh.corners
    table = np.nan_to_num(np.column_stack(mesh.uv_sets)).clip(-1e30, 1e30)
    kinds, kind = np.unique(np.column_stack([mesh.corners, table]), axis=0, return_inverse=True)
    number = kinds[:, 0].astype(np.int64)
    extra = np.diff(number, prepend=-1) == 0
    origins = np.concatenate([np.arange(count), number[extra]])
    number[extra] = count + np.arange(extra.sum())
    uvs = np.zeros((len(origins), table.shape[1]))
    uvs[number] = kinds[:, 1:]
    return origins, np.hsplit(uvs, len(mesh.uv_sets)), number[kind.ravel()]


def add_clip(glb: Builder, name: str, times: Array, frames: Array, parents: Array) -> Json:
    """(T, J, 4, 4) world transforms of the first nodes."""
    poses = (_poses(frame, parents) for frame in frames)
    shifts, rotations, scales = (np.array(part) for part in zip(*poses, strict=True))
    clip: Json = {"name": name, "samplers": [], "channels": []}
    when = glb.array(times)
    for joint in range(len(parents)):
        keys = {"translation": shifts[:, joint], "rotation": _quaternions(rotations[:, joint])}
        if not np.allclose(scales[:, joint], glb.json["nodes"][joint]["scale"], 1e-4):
            keys["scale"] = scales[:, joint]
        for path, values in keys.items():
            _add_channel(clip, joint, path, when, glb.array(values))
    glb.add("animations", clip)
    return clip


def _quaternions(rotations: Array) -> Array:
    """(T, 4), each on the side of the one before, so that a player that blends them plainly turns the short way."""
    keys = Rotation.from_matrix(rotations).as_quat()
    return keys * np.cumprod([1, *np.where(dot(keys[1:], keys[:-1]) < 0, -1, 1)])[:, None]


def _add_channel(clip: Json, node: int, path: str, times: int, keys: int) -> None:
    clip["channels"].append({"sampler": len(clip["samplers"]), "target": {"node": node, "path": path}})
    clip["samplers"].append({"input": times, "output": keys})
