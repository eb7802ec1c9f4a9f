"""Adding garments to a glTF or VRM character, while leaving the rest of its file unchanged."""

import copy
from collections.abc import Sequence

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.io.gltf.builder import ARRAY_BUFFER, ELEMENT_ARRAY_BUFFER, Builder, media_type
from lobofit.io.gltf.document import DRACO, FLOAT, MESHOPT, TRIANGLES, UNSIGNED_INT, UNSIGNED_SHORT, Document, Json
from lobofit.io.gltf.read import NodePrimitive, skinning_matrices
from lobofit.io.gltf.write import add_mesh, add_skin, four_influences
from lobofit.io.rigs import Part
from lobofit.model.scene import Mesh, Morphs, mapped_morphs

_BIND_POSE_TOLERANCE = 1e-4  # relative to the largest entry of the skinning matrices
_VRM0_MATERIAL_TABLES = ("floatProperties", "vectorProperties", "textureProperties", "keywordMap", "tagMap")


def copy_document(document: Document) -> Builder:
    """Start a GLB as a copy of a document, in which every object keeps its index.

    External buffers and images are embedded, meshopt views are decompressed, and a scene is added if there is none.
    """
    glb = Builder()
    glb.json = copy.deepcopy(document.json)
    for index, view in enumerate(glb.json.pop("bufferViews", [])):
        properties = {key: view[key] for key in ("byteStride", "target", "name") if key in view}
        glb.add_view(document.view(index), **properties)
    for index, image in enumerate(glb.json.get("images", [])):
        if "uri" in image and (content := document.image(index)):
            del image["uri"]
            image |= {"bufferView": glb.add_view(content), "mimeType": media_type(content)}
    for key in ("extensionsUsed", "extensionsRequired"):
        if extensions := [name for name in glb.json.pop(key, []) if name not in MESHOPT]:
            glb.json[key] = extensions
    if not glb.json.get("scenes"):
        children = {child for node in glb.json["nodes"] for child in node.get("children", [])}
        glb.json["scenes"] = [{"nodes": [k for k in range(len(glb.json["nodes"])) if k not in children]}]
    glb.json.setdefault("scene", 0)
    return glb


def add_garment(
    glb: Builder, document: Document, name: str, mesh: Mesh, weights: Array, world: Array, morphs: Morphs
) -> int:
    """Add a mesh to the copy of `document`, skinned to the document's N nodes by (V, N) `weights`. Returns its node.

    `world` holds the nodes' (N, 4, 4) world transforms in the pose that the mesh was fitted in. Game engines make one
    rig of each skin, so an existing skin is shared if it has all the joints needed and was bound in that same pose.
    """
    used_joints = np.flatnonzero(weights.any(0))
    skins = enumerate(document.json.get("skins", []))
    candidates = [(index, skin) for index, skin in skins if np.isin(used_joints, skin["joints"]).all()]
    for index, skin in candidates:
        # In a skin's bind pose, all its joints have the same skinning matrix.
        matrices = skinning_matrices(document, skin, world)
        in_bind_pose = np.abs(matrices - matrices[0]).max() < _BIND_POSE_TOLERANCE * np.abs(matrices).max()
        if in_bind_pose and np.linalg.det(matrices[0]) > 0:
            bind_mesh = mesh.placed(np.linalg.inv(matrices[:1]))
            bind_morphs = mapped_morphs(morphs, np.linalg.inv(matrices[0]))
            node, _ = add_mesh(glb, name, bind_mesh, index, four_influences(weights[:, skin["joints"]]), bind_morphs)
            break
    else:
        joints = candidates[0][1]["joints"] if candidates else used_joints.tolist()
        own_skin = add_skin(glb, joints, world[joints])
        node, _ = add_mesh(glb, name, mesh, own_skin, four_influences(weights[:, joints]), morphs)
    _extend_vrm0_materials(glb)
    return node


def _extend_vrm0_materials(glb: Builder) -> None:
    """VRM 0 has a list of properties that parallels `materials`. Give each new material a default entry in it."""
    entries = glb.json.get("extensions", {}).get("VRM", {}).get("materialProperties")
    if entries is None:
        return
    for material in glb.json["materials"][len(entries) :]:
        entry: Json = {"name": material.get("name", ""), "shader": "VRM_USE_GLTFSHADER", "renderQueue": -1}
        entries.append(entry | {key: {} for key in _VRM0_MATERIAL_TABLES})


def remove_faces(glb: Builder, document: Document, parts: Sequence[tuple[NodePrimitive, Part]], hidden: Array) -> None:
    """Remove triangles from the copy of `document`. `hidden` is an (F,) mask over those of all the parts, in order.

    The vertices stay, so that morph targets still match them. If several nodes show one primitive, a triangle is
    removed only if it is hidden in all of them.
    """
    part_masks = np.split(hidden, np.cumsum([len(part.mesh.faces) for _, part in parts])[:-1])
    by_primitive: dict[int, tuple[NodePrimitive, list[Array]]] = {}
    for (instance, _), mask in zip(parts, part_masks, strict=True):
        _, masks = by_primitive.setdefault(id(instance.primitive), (instance, []))
        masks.append(mask)
    for instance, masks in by_primitive.values():
        if not all(mask.any() for mask in masks):
            continue
        removed = np.all(masks, axis=0)
        if removed.all():  # a primitive may not be empty, and it must stay: clips and expressions refer to its mesh
            removed[0] = False
        index = next(k for k, other in enumerate(instance.mesh["primitives"]) if other is instance.primitive)
        primitive = glb.json["meshes"][instance.node["mesh"]]["primitives"][index]
        attributes, faces = instance.decode(document)
        primitive["mode"] = TRIANGLES
        primitive["indices"] = glb.add_accessor(faces[~removed].ravel(), UNSIGNED_INT, ELEMENT_ARRAY_BUFFER)
        # Draco compresses the indices together with the attributes, so those must now be stored uncompressed too.
        if primitive.get("extensions", {}).pop(DRACO, None):
            primitive["attributes"] = {
                name: glb.add_accessor(values, UNSIGNED_SHORT if name.startswith("JOINTS") else FLOAT, ARRAY_BUFFER)
                for name, values in attributes.items()
            }
            if not primitive["extensions"]:
                del primitive["extensions"]
