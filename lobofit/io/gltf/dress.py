"""Adding clothes to a glTF or VRM character, and leaving the rest of its file as it is."""

import copy
from collections.abc import Sequence

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.io.gltf.builder import FLOAT, INDICES, INT, SHORT, VERTICES, Builder, media_type
from lobofit.io.gltf.document import DRACO, MESHOPT, Document, Json
from lobofit.io.gltf.read import Drawn, skin_moves
from lobofit.io.gltf.write import add_mesh, add_skin, four_largest
from lobofit.io.rigs import Part
from lobofit.model.scene import Mesh

_SAME_POSE = 1e-4  # of the largest number in a joint's move


def copy_of(document: Document) -> Builder:
    """Everything keeps its number. Buffers and images from other files come in, and meshopt views are unpacked."""
    glb = Builder()
    glb.json = copy.deepcopy(document.json)
    for index, view in enumerate(glb.json.pop("bufferViews", [])):
        glb.view(document.view(index), **{key: view[key] for key in ("byteStride", "target", "name") if key in view})
    for index, image in enumerate(glb.json.get("images", [])):
        if "uri" in image and (content := document.image(index)):
            del image["uri"]
            image |= {"bufferView": glb.view(content), "mimeType": media_type(content)}
    for key in ("extensionsUsed", "extensionsRequired"):
        if kept := [name for name in glb.json.pop(key, []) if name not in MESHOPT]:
            glb.json[key] = kept
    if not glb.json.get("scenes"):
        children = {child for node in glb.json["nodes"] for child in node.get("children", [])}
        glb.json["scenes"] = [{"nodes": [k for k in range(len(glb.json["nodes"])) if k not in children]}]
    glb.json.setdefault("scene", 0)
    return glb


def wear(glb: Builder, document: Document, name: str, mesh: Mesh, weights: Array, world: Array) -> None:
    """`weights` is (V, nodes), and `world` has the nodes' transforms in the pose that the mesh is in."""
    used = np.flatnonzero(weights.any(0))
    skins = [(k, skin) for k, skin in enumerate(document.json.get("skins", [])) if np.isin(used, skin["joints"]).all()]
    for number, skin in skins:
        moves = skin_moves(document, skin, world)
        # Engines make one rig of one skin, so the body's own is shared if it was bound in this very pose.
        if np.abs(moves - moves[0]).max() < _SAME_POSE * np.abs(moves).max() and np.linalg.det(moves[0]) > 0:
            mesh, joints = mesh.placed(np.linalg.inv(moves[:1])), skin["joints"]
            add_mesh(glb, name, mesh, number, four_largest(weights[:, joints]))
            break
    else:
        joints = skins[0][1]["joints"] if skins else used.tolist()
        add_mesh(glb, name, mesh, add_skin(glb, joints, world[joints]), four_largest(weights[:, joints]))
    # VRM 0 has an entry of its own for each material, in the same order.
    if (entries := glb.json.get("extensions", {}).get("VRM", {}).get("materialProperties")) is not None:
        empty: Json = {
            key: {} for key in ("floatProperties", "vectorProperties", "textureProperties", "keywordMap", "tagMap")
        }
        for material in glb.json["materials"][len(entries) :]:
            entries.append(
                {"name": material.get("name", ""), "shader": "VRM_USE_GLTFSHADER", "renderQueue": -1} | empty
            )


def hide(glb: Builder, document: Document, parts: Sequence[tuple[Drawn, Part]], hidden: Array) -> None:
    """Take out the triangles of a mask over all the parts. Vertices stay, and so morph targets still fit them."""
    masks = np.split(hidden, np.cumsum([len(part.mesh.faces) for _, part in parts])[:-1])
    uses: dict[int, list[tuple[Drawn, Array]]] = {}
    for (drawn, _), mask in zip(parts, masks, strict=True):
        uses.setdefault(id(drawn.primitive), []).append((drawn, mask))
    for shown in uses.values():
        if not all(mask.any() for _, mask in shown):
            continue
        drawn, gone = shown[0][0], np.all([mask for _, mask in shown], axis=0)
        gone[0] &= not gone.all()  # a primitive may not be empty, and clips and expressions refer to its mesh
        place = next(k for k, primitive in enumerate(drawn.source["primitives"]) if primitive is drawn.primitive)
        written = glb.json["meshes"][drawn.node["mesh"]]["primitives"][place]
        attributes, faces = drawn.decoded(document)
        written |= {"mode": 4, "indices": glb.array(faces[~gone].ravel(), INT, INDICES)}
        if written.get("extensions", {}).pop(DRACO, None):
            written["attributes"] = {
                key: glb.array(values, SHORT if key.startswith("JOINTS") else FLOAT, VERTICES)
                for key, values in attributes.items()
            }
            if not written["extensions"]:
                del written["extensions"]
