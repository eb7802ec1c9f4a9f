"""FBX to NPZ, as a program: `python fbx_child.py FILE OUT LIMITS [CLIP]`.

ufbx's bindings can crash the interpreter, most of all when they free a wrapper. So they run in a process of
their own, which keeps every wrapper, collects no garbage and leaves without cleaning up.
"""

import gc
import json
import os
import sys
from typing import Any

import numpy as np

_kept: list[Any] = []
_MAPS = dict(colour="base_color", normal="normal_map", opacity="opacity", emissive="emission_color")
_MAPS |= dict(roughness="roughness", metallic="metalness", occlusion="ambient_occlusion")
_MOST_POSES = 50_000_000  # frames times joints


def get(owner: Any, path: str) -> Any:
    for name in path.split("."):
        owner = getattr(owner, name)
        _kept.append(owner)
    return owner


def each(owner: Any, path: str) -> list[Any]:
    items = get(owner, path)
    _kept.append(found := [items[k] for k in range(len(items))])
    return found


def matrix(columns: Any) -> Any:
    return np.vstack([np.array(columns).T, [0, 0, 0, 1]])


def convert_mesh(node: Any, mesh: Any, arrays: dict[str, Any], key: str, from_blender: bool) -> dict[str, Any]:
    corners = np.array(each(mesh, "vertex_indices"), np.int64)
    faces = np.array(each(mesh, "faces"), np.int64).reshape(-1, 2)
    used = np.concatenate([np.arange(start, start + size) for start, size in faces])
    vertices = np.array(each(mesh, "skinned_position.values"))
    if mesh.skinned_is_local:
        place = matrix(node.geometry_to_world)
        vertices = vertices @ place[:3, :3].T + place[:3, 3]
    clusters = [cluster for skin in each(mesh, "skin_deformers") for cluster in each(skin, "clusters")]
    weights = [
        (vertex, get(cluster, "bone_node").typed_id, weight)
        for cluster in clusters
        for vertex, weight in zip(each(cluster, "vertices"), each(cluster, "weights"), strict=True)
    ]
    found = {
        "vertices": vertices,
        "corners": corners[used],
        "sizes": faces[:, 1],
        "weights": np.reshape(weights, (-1, 3)),
    }
    found["painted"] = np.array(each(mesh, "face_material") or [0] * len(faces), np.int64)
    uv_sets = each(mesh, "uv_sets")
    columns = {f"uvs{k}": get(uvs, "vertex_uv") for k, uvs in enumerate(uv_sets)} | {
        "colours": get(mesh, "vertex_color")
    }
    for name, column in columns.items():
        if column.exists:
            found[name] = np.array(each(column, "values"))[np.array(each(column, "indices"))[used]]
    names = [uvs.name for uvs in uv_sets]
    materials = [
        convert_material(material, names, found, k, from_blender) for k, material in enumerate(each(node, "materials"))
    ]
    morphs = convert_morphs(node, mesh, clusters, found)
    arrays |= {f"{key}/{name}": values for name, values in found.items()}
    return {
        "name": node.name,
        "node": node.typed_id,
        "materials": materials,
        "mirrored": bool(np.linalg.det(matrix(node.geometry_to_world)) < 0),
        "joints": [get(cluster, "bone_node").typed_id for cluster in clusters],
        "morphs": morphs,
    }


def convert_morphs(node: Any, mesh: Any, clusters: list[Any], arrays: dict[str, Any]) -> list[str]:
    """The names of its blend shapes. Each one's rows are a vertex and its offset in the world."""
    channels = [channel for deformer in each(mesh, "blend_deformers") for channel in each(deformer, "channels")]
    if not (shapes := [(channel.name, shape) for channel in channels if (shape := get(channel, "target_shape"))]):
        return []
    linear, total = np.zeros((mesh.num_vertices, 3, 3)), np.zeros((mesh.num_vertices, 1, 1))
    for cluster in clusters:
        own, shares = np.array(each(cluster, "vertices"), int), np.reshape(each(cluster, "weights"), (-1, 1, 1))
        linear[own] += shares * matrix(cluster.geometry_to_world)[:3, :3]
        total[own] += shares
    linear = np.where(total > 0, linear / total.clip(1e-30), matrix(node.geometry_to_world)[:3, :3])
    for k, (_, shape) in enumerate(shapes):
        moved = np.array(each(shape, "offset_vertices"), int)
        offsets = np.reshape(each(shape, "position_offsets"), (-1, 3, 1))
        arrays[f"morph{k}"] = np.column_stack([moved, (linear[moved] @ offsets)[..., 0]])
    return [name for name, _ in shapes]


def convert_material(
    material: Any, uv_sets: list[str], arrays: dict[str, Any], slot: int, from_blender: bool
) -> dict[str, Any]:
    maps = {role: get(material, f"pbr.{name}") for role, name in _MAPS.items()}
    textures = {}
    for role, texture in ((role, get(of, "texture")) for role, of in maps.items()):
        if texture := texture or (role == "opacity" and get(material, "fbx.transparency_color.texture")):
            arrays[f"image{slot}{role}"] = np.frombuffer(texture.content or b"", np.uint8)
            scale = texture.uv_transform.scale[:2]
            if from_blender:  # it writes a texture's size, where others write how often it repeats
                scale = [1 / (size or 1) for size in scale]
            textures[role] = {
                "file": texture.relative_filename,
                "uv_set": uv_sets.index(texture.uv_set) if texture.uv_set in uv_sets else 0,
                "scale": list(scale),
                "offset": list(texture.uv_transform.translation[:2]),
                "rotation": 2 * np.arctan2(*texture.uv_transform.rotation[2:]),
                "wrap": ["clamp" if int(mode) else "repeat" for mode in (texture.wrap_u, texture.wrap_v)],
            }
    values = {role: list(of.value_vec4) for role, of in maps.items() if of.has_value}
    if "emissive" in values and (factor := get(material, "pbr.emission_factor")).has_value:
        values["emissive"] = [value * factor.value_vec4[0] for value in values["emissive"]]
    for prop in each(material, "props.props"):
        if prop.name == "Opacity":
            values.setdefault("opacity", list(prop.value_vec4))
    return {"name": material.name, "values": values, "textures": textures}


def within_limit(count: int, of: str) -> None:
    if count > (limit := json.loads(sys.argv[3])[of]):
        raise OverflowError(f"it has {count:,} {of}, and the limit is {limit:,}")


def convert(path: str, clip: str | None) -> dict[str, Any]:
    import ufbx

    _kept.append(scene := ufbx.load_file(path, evaluate_skinning=True, node_depth_limit=256))
    nodes, stacks, settings = each(scene, "nodes"), each(scene, "anim_stacks"), get(scene, "settings")
    within_limit(len(nodes), "joints")
    shown = [(node, mesh) for node in nodes if (mesh := get(node, "mesh")) and mesh.num_faces]
    within_limit(sum(mesh.num_vertices for _, mesh in shown), "vertices")
    within_limit(sum(mesh.num_triangles for _, mesh in shown), "triangles")
    arrays: dict[str, Any] = {"transforms": np.array([matrix(node.node_to_world) for node in nodes])}
    about = {
        "names": [node.name for node in nodes],
        "parents": [parent.typed_id if (parent := get(node, "parent")) else -1 for node in nodes],
        "inherits": [int(node.inherit_mode) == int(ufbx.InheritMode.NORMAL) for node in nodes],
        "scaled_by": [other.typed_id if (other := get(node, "inherit_scale_node")) else -1 for node in nodes],
        "clips": [[stack.name, stack.time_begin, stack.time_end] for stack in stacks],
        "metres": settings.unit_meters,
        "up": "xyzy"[int(settings.axes.up) // 2],
        "fps": settings.frames_per_second or 30,
        "meshes": [],
    }
    if clip is None:
        from_blender = get(scene, "metadata").creator.startswith("Blender")
        about["meshes"] = [
            convert_mesh(node, mesh, arrays, str(k), from_blender) for k, (node, mesh) in enumerate(shown)
        ]
    else:
        stack, fps = stacks[int(clip)], about["fps"]
        animation, count = get(stack, "anim"), round((stack.time_end - stack.time_begin) * fps) + 1
        if count * len(nodes) > _MOST_POSES:
            raise OverflowError(
                f"its clip has {count:,} frames of {len(nodes):,} joints, and the limit is {_MOST_POSES:,}"
            )
        arrays["keys"] = np.empty((count, len(nodes), 10), np.float32)
        for k in range(count):
            keys = (ufbx.evaluate_transform(animation, node, stack.time_begin + k / fps) for node in nodes)
            arrays["keys"][k] = [[*key.translation, *key.rotation, *key.scale] for key in keys]
    return arrays | {"about": np.array(json.dumps(about))}


if __name__ == "__main__":
    gc.disable()
    try:
        np.savez(sys.argv[2], **convert(sys.argv[1], sys.argv[4] if len(sys.argv) > 4 else None))
    except OverflowError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(2)
    except Exception as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
