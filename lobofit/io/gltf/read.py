"""Reading the meshes of a glTF, GLB or VRM file, in world space and with their skin weights."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count, takewhile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, apply
from lobofit.errors import InputError
from lobofit.io.gltf.document import DRACO, INSTANCING, TRIANGLE_STRIP, TRIANGLES, Document, Json
from lobofit.io.gltf.materials import read_material
from lobofit.io.gltf.nodes import Deform, read_clips, read_skeleton
from lobofit.io.rigs import Part, with_parts
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.scene import Mesh, Scene, skin_matrix
from lobofit.model.space import affine

_PER_VERTEX = ("POSITION", "JOINTS_", "WEIGHTS_", "COLOR_0")  # prefixes of the attributes that are not kept per corner


@dataclass(frozen=True)
class NodePrimitive:
    """A mesh primitive as one node shows it. Several nodes may show the same primitive."""

    node_index: int
    node: Json
    mesh: Json
    primitive: Json

    @property
    def mode(self) -> int:
        return self.primitive.get("mode", TRIANGLES)

    @property
    def skinned(self) -> bool:
        return "skin" in self.node and "JOINTS_0" in self.primitive["attributes"]

    @property
    def instancing(self) -> dict[str, int]:
        """The accessors of the node's GPU instances, by attribute name. They are ignored if it is skinned."""
        return {} if self.skinned else self.node.get("extensions", {}).get(INSTANCING, {}).get("attributes", {})

    @property
    def active_morphs(self) -> list[tuple[float, int]]:
        """The weight and the POSITION accessor of each morph target whose default weight is not zero."""
        weights = self.node.get("weights") or self.mesh.get("weights") or []
        pairs = zip(weights, self.primitive.get("targets", []), strict=False)
        return [(weight, target["POSITION"]) for weight, target in pairs if weight and "POSITION" in target]

    def decode(self, document: Document) -> tuple[dict[str, Array], Array]:
        """Its vertex attributes by name, and its (F, 3) triangles."""
        attributes, indices = document.primitive(self.primitive)
        return attributes, _triangles(indices, self.mode)

    def vertex_key(self, skeleton: Skeleton) -> Hashable:
        """A key that is equal for primitives that have the same vertices in the world, and so can share them."""
        accessors = sorted(item for item in self.primitive["attributes"].items() if item[0].startswith(_PER_VERTEX))
        pose = self.node["skin"] if self.skinned else (skeleton.transforms[self.node_index].tobytes(), self.instancing)
        return repr((accessors, self.active_morphs, pose, self.primitive.get("extensions", {}).get(DRACO)))


def read_gltf(path: Path, allow_outside: bool = False) -> Scene:
    """Read the default scene. `allow_outside` permits buffers and images from outside the file's folder."""
    document = Document(path, allow_outside)
    skeleton = read_skeleton(document)
    parts = [part for _, part in read_parts(document, skeleton)]
    clips = read_clips(document, skeleton.parents, _deformer(document, skeleton))
    if "KHR_materials_variants" in document.json.get("extensions", {}):
        document.notes.append("of its material variants, only the default is read")
    notes = tuple(dict.fromkeys(document.notes))
    scene = Scene(skeleton=skeleton, clips=clips, metres=1.0, up="y", notes=notes)
    return with_parts(replace(scene, bind_pose=_bind_pose(document, skeleton)), parts)


def _bind_pose(document: Document, skeleton: Skeleton) -> Array | None:
    """That of the shown skin with the most joints. Another skin's may be in another space."""
    shown = {instance.node["skin"] for instance in _scene_primitives(document, skeleton) if instance.skinned}
    skins = [document.item("skins", index) for index in sorted(shown)]
    if not skins:
        return None
    skin = max(skins, key=lambda skin: len(skin["joints"]))
    bind = np.full(skeleton.transforms.shape, np.nan)
    inverses = skinning_matrices(document, skin, np.broadcast_to(np.eye(4), bind.shape))
    bind[skin["joints"]] = np.linalg.pinv(np.nan_to_num(inverses, posinf=0, neginf=0))
    return bind


def read_parts(document: Document, skeleton: Skeleton) -> Iterator[tuple[NodePrimitive, Part]]:
    """Yield each triangle primitive of the default scene with its mesh: morphed, skinned and in world space."""
    instances = list(_scene_primitives(document, skeleton))
    _check_sizes(document, instances, skeleton)
    material = cache(partial(read_material, document))
    for instance in instances:
        attributes, faces = instance.decode(document)
        mesh = _build_mesh(attributes, faces)
        if "material" in instance.primitive:
            mesh = replace(mesh, materials=(material(instance.primitive["material"]),))
        mesh, weights, joints = _deformed(document, instance, mesh, attributes, skeleton.transforms)
        name = str(instance.node.get("name") or instance.mesh.get("name") or skeleton.names[instance.node_index])
        yield instance, Part(name, mesh, weights, joints, instance.vertex_key(skeleton))


def _deformed(
    document: Document, instance: NodePrimitive, mesh: Mesh, attributes: dict[str, Array], world: Array
) -> tuple[Mesh, sparse.csr_array, Array]:
    """A primitive's mesh with its node's morph weights, in world space. Otherwise as `_apply_skin`."""
    for weight, offsets in instance.active_morphs:
        mesh = replace(mesh, vertices=mesh.vertices + weight * document.array(offsets))
    if instance.skinned:
        return _apply_skin(document, instance.node, mesh, attributes, world)
    mesh = mesh.placed(world[instance.node_index] @ _gpu_instance_transforms(document, instance.instancing))
    nodes = np.full((len(mesh.vertices), 1), instance.node_index)  # it follows its node rigidly
    return mesh, skin_matrix(nodes, np.ones(nodes.shape), len(world)), np.zeros(0, int)


def _deformer(document: Document, skeleton: Skeleton) -> Deform:
    """Gives the vertices of `read_gltf`'s mesh in any pose, from their bind pose. They are decoded on first use."""

    @cache
    def primitives() -> list[tuple[NodePrimitive, Mesh, dict[str, Array]]]:
        distinct: dict[Hashable, NodePrimitive] = {}
        for instance in _scene_primitives(document, skeleton):
            distinct.setdefault(instance.vertex_key(skeleton), instance)
        decoded = [(instance, *instance.decode(document)) for instance in distinct.values()]
        return [(instance, Mesh.of(own["POSITION"], faces[:1]), own) for instance, own, faces in decoded]

    def deform(nodes: list[Json], world: Array) -> Array:
        meshes = [
            _deformed(document, replace(instance, node=nodes[instance.node_index]), mesh, attributes, world)[0]
            for instance, mesh, attributes in primitives()
        ]
        return np.vstack([mesh.vertices for mesh in meshes])

    return deform


def _scene_primitives(document: Document, skeleton: Skeleton) -> Iterator[NodePrimitive]:
    """Yield the triangle primitives of the nodes in the default scene, or of all nodes if there is no scene."""
    scenes = document.json.get("scenes")
    roots = set(document.item("scenes", document.json.get("scene", 0)).get("nodes", [])) if scenes else None
    for index, node in enumerate(document.json.get("nodes", [])):
        if "mesh" in node and (roots is None or not roots.isdisjoint(skeleton.lineage(index))):
            mesh = document.item("meshes", node["mesh"])
            for primitive in mesh["primitives"]:
                instance = NodePrimitive(index, node, mesh, primitive)
                if instance.mode >= TRIANGLES and "POSITION" in primitive["attributes"]:
                    yield instance


def _check_sizes(document: Document, instances: list[NodePrimitive], skeleton: Skeleton) -> None:
    """Check the totals against the limits before decoding: a small file can show a large mesh thousands of times."""
    vertex_counts = {}
    triangle_count = 0
    accessors: list[int] = []
    for instance in instances:
        copies = max(map(document.count, instance.instancing.values()), default=1)
        attributes = instance.primitive["attributes"]
        vertex_counts[instance.vertex_key(skeleton)] = copies * document.count(attributes["POSITION"])
        indices = instance.primitive.get("indices", attributes["POSITION"])
        corner_count = document.count(indices)
        triangle_count += copies * (corner_count // 3 if instance.mode == TRIANGLES else corner_count)
        accessors += [indices, *attributes.values(), *(offsets for _, offsets in instance.active_morphs)]
    within_limit(sum(vertex_counts.values()), "vertices")
    within_limit(triangle_count, "triangles")
    document.check_size(accessors)


def _triangles(indices: Array, mode: int) -> Array:
    """(F, 3) triangles from the indices of a triangle list, strip or fan."""
    if mode == TRIANGLES:
        return indices.reshape(-1, 3)
    k = np.arange(len(indices) - 2)
    if mode == TRIANGLE_STRIP:
        return indices[np.column_stack([k, k + 1 + k % 2, k + 2 - k % 2])]
    return indices[np.column_stack([k + 1, k + 2, np.zeros_like(k)])]


def _build_mesh(attributes: dict[str, Array], faces: Array) -> Mesh:
    """A validated mesh with a primitive's positions, vertex colours and UV sets. The UVs are flipped to v upwards."""
    if len({len(values) for values in attributes.values()}) > 1:
        raise InputError("a mesh's attributes differ in length. Export it again.")
    mesh = Mesh.of(attributes["POSITION"].astype(float), faces).checked()
    uv_names = takewhile(lambda name: name in attributes, (f"TEXCOORD_{k}" for k in count()))
    mesh = mesh.with_uvs([attributes[name][mesh.corners][:, [0, 1]] * [1, -1] + [0, 1] for name in uv_names])
    colours = attributes.get("COLOR_0")
    return replace(mesh, colours=colours) if colours is not None and colours.shape[1] in (3, 4) else mesh


def _gpu_instance_transforms(document: Document, accessors: dict[str, int]) -> Array:
    """(N, 4, 4) transforms of a node's GPU instances, relative to the node. Without instancing, one identity."""
    translations, quaternions, scales = (
        document.array(accessors[name]) if name in accessors else np.array([default], float)
        for name, default in [("TRANSLATION", [0, 0, 0]), ("ROTATION", [0, 0, 0, 1]), ("SCALE", [1, 1, 1])]
    )
    copies = max(len(translations), len(quaternions), len(scales))
    linear = Rotation.from_quat(quaternions).as_matrix() * scales[:, None]
    return affine(linear, np.broadcast_to(translations, (copies, 3)))


def skinning_matrices(document: Document, skin: Json, world: Array) -> Array:
    """(K, 4, 4) skinning matrices of a skin's joints: each one's world transform times its inverse bind matrix."""
    matrices = world[skin["joints"]]
    if "inverseBindMatrices" not in skin:
        return matrices
    return matrices @ document.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4)[: len(matrices)].mT


def _apply_skin(
    document: Document, node: Json, mesh: Mesh, attributes: dict[str, Array], world: Array
) -> tuple[Mesh, sparse.csr_array, Array]:
    """Pose a mesh by linear blend skinning, with the (N, 4, 4) world transforms of all nodes.

    Returns the mesh, its (V, N) weights, and the node indices of the skin's joints. As glTF specifies, the transform
    of the mesh's own node does not apply. Faces that the skinning mirrors are flipped, to face outwards.
    """
    skin = document.item("skins", node["skin"])
    joints = np.array(skin["joints"], int)
    matrices = skinning_matrices(document, skin, world)
    suffixes = [name.removeprefix("JOINTS") for name in attributes if name.startswith("JOINTS_")]
    influences = np.hstack([attributes["JOINTS" + suffix] for suffix in suffixes])  # indices into `joints`
    weights = np.hstack([attributes["WEIGHTS" + suffix] for suffix in suffixes])
    weights = np.nan_to_num(weights.astype(float), posinf=0).clip(0)
    influences = np.where(weights > 0, influences, 0)
    weights[:, 0] += weights.sum(1) == 0  # a vertex with no weight follows the skin's first joint
    weights /= weights.sum(1, keepdims=True)
    blended = (skin_matrix(influences, weights, len(joints)) @ matrices.reshape(-1, 16)).reshape(-1, 4, 4)
    dominant = influences[np.arange(len(influences)), weights.argmax(1)]
    mirrored = (np.linalg.det(matrices[:, :3, :3]) < 0)[dominant]
    mesh = replace(mesh, vertices=apply(blended[:, :3, :3], mesh.vertices) + blended[:, :3, 3])
    return mesh.flipped(mirrored[mesh.faces].all(1)), skin_matrix(joints[influences], weights, len(world)), joints
