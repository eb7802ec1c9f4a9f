"""Reading glTF's morph targets. A body may have hundreds, so they are read only for garments and dressed files."""

from collections.abc import Container, Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, apply
from lobofit.errors import InputError
from lobofit.io.gltf.document import Document, Json
from lobofit.io.gltf.nodes import read_skeleton
from lobofit.io.gltf.read import NodePrimitive, read_parts, skinning_matrices
from lobofit.io.rigs import Part, with_parts
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Scene


def add_morphs(scene: Scene, path: Path, allow_outside: bool) -> Scene:
    """The scene that was read from `path`, with its morph targets."""
    document = Document(path, allow_outside)
    if not any(_target_count(mesh) for mesh in document.json.get("meshes", [])):
        return scene
    skeleton = read_skeleton(document)
    morphed = morphed_scene(document, skeleton, list(read_parts(document, skeleton)))
    notes = tuple(dict.fromkeys([*scene.notes, *document.notes]))
    return replace(scene, morphs=morphed.morphs, morph_weights=morphed.morph_weights, notes=notes)


def morphed_scene(document: Document, skeleton: Skeleton, parts: Sequence[tuple[NodePrimitive, Part]]) -> Scene:
    """The parts as one scene, with their morph targets in world space. Targets of the same name become one."""
    weights: dict[str, float] = {}
    by_vertices: dict[Hashable, dict[str, sparse.csr_array]] = {}  # primitives may share their vertices
    for instance, part in parts:
        known = by_vertices.setdefault(part.key, {})
        known |= _offsets(document, instance, part, skeleton, known)
        defaults = instance.node.get("weights") or instance.mesh.get("weights") or []
        weights = dict(zip(target_names(document.json, instance.node), map(float, defaults), strict=False)) | weights
    morphed = [replace(part, morphs=by_vertices[part.key]) for _, part in parts]
    return replace(with_parts(Scene(skeleton=skeleton), morphed), morph_weights=weights)


def target_names(document: Json, node: Json) -> list[str]:
    """A distinct name for each morph target of a node's mesh. By default it is the mesh's name and an index."""
    mesh = document["meshes"][node["mesh"]]
    # Exporters list the names on the mesh or, in VRM 0, on its primitives.
    extras = (owner.get("extras") for owner in (mesh, *mesh["primitives"]))
    given: list[str] = next(
        (entry["targetNames"] for entry in extras if isinstance(entry, dict) and "targetNames" in entry), []
    )
    names: dict[str, None] = {}
    for index in range(_target_count(mesh)):
        name = str(given[index]) if index < len(given) else f"{mesh.get('name', node['mesh'])}.{index}"
        while name in names:
            name += f".{index}"
        names[name] = None
    return list(names)


def _target_count(mesh: Json) -> int:
    return max((len(primitive.get("targets", [])) for primitive in mesh["primitives"]), default=0)


def _offsets(
    document: Document, instance: NodePrimitive, part: Part, skeleton: Skeleton, known: Container[str]
) -> dict[str, sparse.csr_array]:
    """A primitive's (V, 3) offsets for each name that is not `known`, turned and scaled as its vertices were."""
    targets = zip(target_names(document.json, instance.node), instance.primitive.get("targets", []), strict=False)
    accessors = {name: target["POSITION"] for name, target in targets if "POSITION" in target and name not in known}
    if not accessors:
        return {}
    if instance.instancing:
        document.notes.append(f"the morph targets of {part.name} are left out, since it has GPU instances")
        return {}
    document.check_size(accessors.values())
    matrices: Array = skeleton.transforms.copy()
    if instance.skinned:
        skin = document.item("skins", instance.node["skin"])
        matrices[skin["joints"]] = skinning_matrices(document, skin, skeleton.transforms)
    linear = (part.weights @ matrices[:, :3, :3].reshape(-1, 9)).reshape(-1, 3, 3)
    morphs = {}
    for name, accessor in accessors.items():
        offsets = document.array(accessor)
        if offsets.shape != part.mesh.vertices.shape or not np.isfinite(offsets).all():
            raise InputError(f"its morph target {name!r} is not one finite offset for each vertex. Export it again.")
        morphs[name] = sparse.csr_array(apply(linear, offsets))
    return morphs
