"""Reading glTF, GLB and VRM."""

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
from lobofit.io.gltf.document import DRACO, INSTANCING, Document, Json
from lobofit.io.gltf.materials import read_material
from lobofit.io.gltf.nodes import read_clips, read_skeleton
from lobofit.io.rigs import Part, with_parts
from lobofit.model.avatar import Skeleton
from lobofit.model.limits import within_limit
from lobofit.model.scene import Mesh, Scene, skin_matrix
from lobofit.model.space import affine

_PER_VERTEX = ("POSITION", "JOINTS_", "WEIGHTS_", "COLOR_0")


@dataclass(frozen=True)
class Drawn:
    """A primitive, as one node shows it."""

    index: int  # the node's
    node: Json
    source: Json  # its mesh
    primitive: Json

    @property
    def skinned(self) -> bool:
        return "skin" in self.node and "JOINTS_0" in self.primitive["attributes"]

    @property
    def instances(self) -> dict[str, int]:
        return {} if self.skinned else self.node.get("extensions", {}).get(INSTANCING, {}).get("attributes", {})

    @property
    def morphs(self) -> list[tuple[float, int]]:
        """The amount and accessor of each that is on."""
        amounts = self.node.get("weights") or self.source.get("weights") or []
        pairs = zip(amounts, self.primitive.get("targets", []), strict=False)
        return [(amount, morph["POSITION"]) for amount, morph in pairs if amount and "POSITION" in morph]

    def decoded(self, document: Document) -> tuple[dict[str, Array], Array]:
        """Its attributes by name, and (F, 3) triangles."""
        attributes, indices = document.primitive(self.primitive)
        return attributes, _triangles(indices, self.primitive.get("mode", 4))

    def key(self, skeleton: Skeleton) -> Hashable:
        """Equal for primitives whose vertices are the same ones."""
        own = [(name, index) for name, index in self.primitive["attributes"].items() if name.startswith(_PER_VERTEX)]
        place = self.node["skin"] if self.skinned else (skeleton.transforms[self.index].tobytes(), self.instances)
        return repr((sorted(own), self.morphs, place, self.primitive.get("extensions", {}).get(DRACO)))


def read_gltf(path: Path, allow_outside: bool = False) -> Scene:
    document = Document(path, allow_outside)
    skeleton = read_skeleton(document)
    parts = [part for _, part in read_parts(document, skeleton)]
    clips, notes = read_clips(document, skeleton.parents), document.notes
    if "KHR_materials_variants" in document.json.get("extensions", {}):
        notes.append("of its material variants, only the default is read")
    return with_parts(Scene(None, skeleton, clips=clips, metres=1.0, up="y", notes=tuple(dict.fromkeys(notes))), parts)


def read_parts(document: Document, skeleton: Skeleton) -> Iterator[tuple[Drawn, Part]]:
    """The triangles that the scene shows, in the world."""
    shown, material = list(_drawn(document, skeleton)), cache(partial(read_material, document))
    _check_sizes(document, shown, skeleton)
    for drawn in shown:
        attributes, faces = drawn.decoded(document)
        mesh = _mesh(attributes, faces)
        for amount, morph in drawn.morphs:
            mesh = replace(mesh, vertices=mesh.vertices + amount * document.array(morph))
        if "material" in drawn.primitive:
            mesh = replace(mesh, materials=(material(drawn.primitive["material"]),))
        if drawn.skinned:
            mesh, weights, joints = _skin(document, drawn.node, mesh, attributes, skeleton.transforms)
        else:
            mesh = mesh.placed(skeleton.transforms[drawn.index] @ _instances(document, drawn.instances))
            owner, joints = np.full((len(mesh.vertices), 1), drawn.index), np.zeros(0, int)
            weights = skin_matrix(owner, np.ones(owner.shape), len(skeleton.names))
        name = str(drawn.node.get("name") or drawn.source.get("name") or skeleton.names[drawn.index])
        yield drawn, Part(name, mesh, weights, joints, drawn.key(skeleton))


def _drawn(document: Document, skeleton: Skeleton) -> Iterator[Drawn]:
    scenes = document.json.get("scenes")
    roots = set(document.item("scenes", document.json.get("scene", 0)).get("nodes", [])) if scenes else None
    for index, node in enumerate(document.json.get("nodes", [])):
        if "mesh" in node and (roots is None or not roots.isdisjoint(skeleton.lineage(index))):
            source = document.item("meshes", node["mesh"])
            for primitive in source["primitives"]:
                if primitive.get("mode", 4) >= 4 and "POSITION" in primitive["attributes"]:
                    yield Drawn(index, node, source, primitive)


def _check_sizes(document: Document, shown: list[Drawn], skeleton: Skeleton) -> None:
    """A small file can show one large mesh thousands of times."""
    vertices, triangles, accessors = {}, 0, list[int]()
    for drawn in shown:
        primitive, copies = drawn.primitive, max(map(document.count, drawn.instances.values()), default=1)
        positions = primitive["attributes"]["POSITION"]
        vertices[drawn.key(skeleton)] = copies * document.count(positions)
        corners = document.count(indices := primitive.get("indices", positions))
        triangles += copies * (corners // 3 if primitive.get("mode", 4) == 4 else corners)
        accessors += [indices, *primitive["attributes"].values(), *(morph for _, morph in drawn.morphs)]
    within_limit(sum(vertices.values()), "vertices")
    within_limit(triangles, "triangles")
    document.check_size(accessors)


def _triangles(indices: Array, mode: int) -> Array:
    if mode == 4:
        return indices.reshape(-1, 3)
    k = np.arange(len(indices) - 2)
    strip, fan = [k, k + 1 + k % 2, k + 2 - k % 2], [k + 1, k + 2, 0 * k]
    return indices[np.column_stack(strip if mode == 5 else fan)]


def _mesh(attributes: dict[str, Array], faces: Array) -> Mesh:
    if len({len(values) for values in attributes.values()}) > 1:
        raise InputError("a mesh's attributes differ in length. Export it again.")
    mesh = Mesh.of(attributes["POSITION"].astype(float), faces).checked()
    names = takewhile(attributes.__contains__, (f"TEXCOORD_{k}" for k in count()))
    mesh = mesh.with_uvs([attributes[name][mesh.corners][:, [0, 1]] * [1, -1] + [0, 1] for name in names])
    colours = attributes.get("COLOR_0")
    return replace(mesh, colours=colours) if colours is not None and colours.shape[1] in (3, 4) else mesh


def _instances(document: Document, accessors: dict[str, int]) -> Array:
    """(N, 4, 4), within their node."""
    shift, turn, scale = (
        document.array(accessors[name]) if name in accessors else np.array([default], float)
        for name, default in [("TRANSLATION", [0, 0, 0]), ("ROTATION", [0, 0, 0, 1]), ("SCALE", [1, 1, 1])]
    )
    copies = max(len(shift), len(turn), len(scale))
    return affine(Rotation.from_quat(turn).as_matrix() * scale[:, None], np.broadcast_to(shift, (copies, 3)))


def skin_moves(document: Document, skin: Json, world: Array) -> Array:
    """(K, 4, 4) from a skin's own space to the world, by each of its joints."""
    moves = world[skin["joints"]]
    if "inverseBindMatrices" not in skin:
        return moves
    return moves @ document.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4)[: len(moves)].mT


def _skin(
    document: Document, node: Json, mesh: Mesh, attributes: dict[str, Array], world: Array
) -> tuple[Mesh, sparse.csr_array, Array]:
    """A skinned mesh follows its joints alone: its own node's transform does not apply."""
    skin = document.item("skins", node["skin"])
    joints, moves = np.array(skin["joints"], int), skin_moves(document, skin, world)
    sets = [name.removeprefix("JOINTS") for name in attributes if name.startswith("JOINTS_")]
    slots, weights = (np.hstack([attributes[kind + k] for k in sets]) for kind in ("JOINTS", "WEIGHTS"))
    weights = np.nan_to_num(weights.astype(float), posinf=0).clip(0)
    slots = np.where(weights > 0, slots, 0)
    weights[:, 0] += weights.sum(1) == 0
    weights /= weights.sum(1, keepdims=True)
    blended = (skin_matrix(slots, weights, len(joints)) @ moves.reshape(-1, 16)).reshape(-1, 4, 4)
    mirrored = (np.linalg.det(moves[:, :3, :3]) < 0)[slots[np.arange(len(slots)), weights.argmax(1)]]
    mesh = replace(mesh, vertices=apply(blended[:, :3, :3], mesh.vertices) + blended[:, :3, 3])
    return mesh.flipped(mirrored[mesh.faces].all(1)), skin_matrix(joints[slots], weights, len(world)), joints
