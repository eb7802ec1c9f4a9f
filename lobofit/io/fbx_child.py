"""A program that converts FBX to NPZ for `fbx.py`: `python fbx_child.py FILE OUT LIMITS [CLIP [deformers]]`.

LIMITS is `lobofit.model.limits.LIMITS` as JSON. OUT gets JSON under "metadata", the nodes' world "transforms", and
mesh k's arrays under "k/...". If a clip's index is given, it gets that clip's "keys" in place of the meshes, or else
each mesh's deformers in that clip.

ufbx's bindings can crash the interpreter, most often when they free a wrapper. So they run in this separate process,
which keeps every wrapper alive, collects no garbage, and exits without cleaning up. Reach ufbx's objects and lists
only through `get` and `get_list`.
"""

import gc
import json
import os
import sys
from typing import Any

import numpy as np

_EXIT_OVER_LIMIT = 2  # as in child.py
_MAX_JOINT_POSES = 50_000_000  # frames times joints, in one clip
_PBR_MAPS = {  # ufbx's name for each texture role
    "colour": "base_color",
    "normal": "normal_map",
    "opacity": "opacity",
    "emissive": "emission_color",
    "roughness": "roughness",
    "metallic": "metalness",
    "occlusion": "ambient_occlusion",
}
_keep_alive: list[Any] = []


def get(owner: Any, path: str) -> Any:
    """The attribute at a dotted path. Every wrapper on the way is kept alive."""
    for name in path.split("."):
        owner = getattr(owner, name)
        _keep_alive.append(owner)
    return owner


def get_list(owner: Any, path: str) -> list[Any]:
    """The ufbx list at a dotted path, as a Python list whose items are kept alive."""
    wrapper = get(owner, path)
    items = [wrapper[k] for k in range(len(wrapper))]
    _keep_alive.append(items)
    return items


def matrix(columns: Any) -> Any:
    """A (4, 4) array from a ufbx matrix, which is four columns of three."""
    return np.vstack([np.array(columns).T, [0, 0, 0, 1]])


def convert_mesh(node: Any, mesh: Any, from_blender: bool) -> tuple[dict[str, Any], dict[str, Any]]:
    """A mesh's metadata and arrays. Its vertices are skinned and in world space. UVs and colours are per corner."""
    faces = np.array(get_list(mesh, "faces"), np.int64).reshape(-1, 2)  # each polygon's first corner and size
    corner_ids = np.concatenate([np.arange(start, start + size) for start, size in faces])
    vertices = np.array(get_list(mesh, "skinned_position.values"))
    to_world = matrix(node.geometry_to_world)
    if mesh.skinned_is_local:
        vertices = vertices @ to_world[:3, :3].T + to_world[:3, 3]
    clusters = [cluster for skin in get_list(mesh, "skin_deformers") for cluster in get_list(skin, "clusters")]
    joints = [get(cluster, "bone_node").typed_id for cluster in clusters]
    influences = [
        (vertex, joint, weight)
        for cluster, joint in zip(clusters, joints, strict=True)
        for vertex, weight in zip(get_list(cluster, "vertices"), get_list(cluster, "weights"), strict=True)
    ]
    arrays = {
        "vertices": vertices,
        "corners": np.array(get_list(mesh, "vertex_indices"), np.int64)[corner_ids],
        "sizes": faces[:, 1],
        "influences": np.reshape(influences, (-1, 3)),
        "binds": np.reshape([matrix(cluster.bind_to_world) for cluster in clusters], (-1, 4, 4)),
        "slots": np.array(get_list(mesh, "face_material") or [0] * len(faces), np.int64),
    }
    uv_sets = get_list(mesh, "uv_sets")
    attributes = {f"uvs{k}": get(uv_set, "vertex_uv") for k, uv_set in enumerate(uv_sets)}
    attributes["colours"] = get(mesh, "vertex_color")
    for name, attribute in attributes.items():
        if attribute.exists:
            indices = np.array(get_list(attribute, "indices"))[corner_ids]
            arrays[name] = np.array(get_list(attribute, "values"))[indices]
    uv_names = [uv_set.name for uv_set in uv_sets]
    materials = enumerate(get_list(node, "materials"))
    metadata = {
        "name": node.name,
        "node": node.typed_id,
        "materials": [convert_material(material, uv_names, arrays, slot, from_blender) for slot, material in materials],
        "mirrored": bool(np.linalg.det(to_world) < 0),
        "joints": joints,
        "morphs": convert_morphs(node, mesh, clusters, arrays),
    }
    return metadata, arrays


def convert_morphs(node: Any, mesh: Any, clusters: list[Any], arrays: dict[str, Any]) -> list[str]:
    """Return the blend shapes' names, and add each to `arrays` as (N, 4) rows: a vertex and its world-space offset."""
    channels = [channel for deformer in get_list(mesh, "blend_deformers") for channel in get_list(deformer, "channels")]
    shapes = [(channel.name, shape) for channel in channels if (shape := get(channel, "target_shape"))]
    if not shapes:
        return []
    # An offset goes to world space by the linear part of its vertex's blended skinning matrix, or else of its node's.
    linear = np.zeros((mesh.num_vertices, 3, 3))
    weight_sums = np.zeros((mesh.num_vertices, 1, 1))
    for cluster in clusters:
        vertex_ids = np.array(get_list(cluster, "vertices"), int)
        weights = np.reshape(get_list(cluster, "weights"), (-1, 1, 1))
        linear[vertex_ids] += weights * matrix(cluster.geometry_to_world)[:3, :3]
        weight_sums[vertex_ids] += weights
    linear = np.where(weight_sums > 0, linear / weight_sums.clip(1e-30), matrix(node.geometry_to_world)[:3, :3])
    for k, (_, shape) in enumerate(shapes):
        vertex_ids = np.array(get_list(shape, "offset_vertices"), int)
        offsets = np.reshape(get_list(shape, "position_offsets"), (-1, 3, 1))
        arrays[f"morph{k}"] = np.column_stack([vertex_ids, (linear[vertex_ids] @ offsets)[..., 0]])
    return [name for name, _ in shapes]


def convert_material(
    material: Any, uv_names: list[str], arrays: dict[str, Any], slot: int, from_blender: bool
) -> dict[str, Any]:
    """Return a material's name, and its factors and textures by role. Embedded images are added to `arrays`."""
    maps = {role: get(material, f"pbr.{name}") for role, name in _PBR_MAPS.items()}
    textures = {}
    for role, pbr_map in maps.items():
        texture = get(pbr_map, "texture")
        if not texture and role == "opacity":
            texture = get(material, "fbx.transparency_color.texture")
        if not texture:
            continue
        arrays[f"image{slot}{role}"] = np.frombuffer(texture.content or b"", np.uint8)
        scale = texture.uv_transform.scale[:2]
        if from_blender:  # Blender writes a texture's size, where other programs write how often it repeats
            scale = [1 / (size or 1) for size in scale]
        textures[role] = {
            "file": texture.relative_filename,
            "uv_set": uv_names.index(texture.uv_set) if texture.uv_set in uv_names else 0,
            "scale": list(scale),
            "offset": list(texture.uv_transform.translation[:2]),
            "rotation": 2 * np.arctan2(*texture.uv_transform.rotation[2:]),  # from a quaternion about Z
            "wrap": ["clamp" if int(mode) else "repeat" for mode in (texture.wrap_u, texture.wrap_v)],
        }
    values = {role: list(pbr_map.value_vec4) for role, pbr_map in maps.items() if pbr_map.has_value}
    if "emissive" in values and (factor := get(material, "pbr.emission_factor")).has_value:
        values["emissive"] = [value * factor.value_vec4[0] for value in values["emissive"]]
    for prop in get_list(material, "props.props"):
        if prop.name == "Opacity":
            values.setdefault("opacity", list(prop.value_vec4))
    return {"name": material.name, "values": values, "textures": textures}


def convert_deformers(node: Any, mesh: Any, stack: Any, fps: float) -> dict[str, Any]:
    """What `fbx_deformers.Deformers` needs to give a mesh's vertices in each frame of an animation stack."""
    import ufbx

    skins = get_list(mesh, "skin_deformers")
    clusters = [cluster for skin in skins for cluster in get_list(skin, "clusters")]
    channels = [channel for deformer in get_list(mesh, "blend_deformers") for channel in get_list(deformer, "channels")]
    influences = [
        (vertex, k, weight)
        for k, cluster in enumerate(clusters)
        for vertex, weight in zip(get_list(cluster, "vertices"), get_list(cluster, "weights"), strict=True)
    ]
    animation = get(stack, "anim")
    times = stack.time_begin + np.arange(round((stack.time_end - stack.time_begin) * fps) + 1) / fps
    if len(times) * len(channels) > _MAX_JOINT_POSES:
        raise OverflowError(f"its clip has {len(times):,} frames of {len(channels):,} blend shapes")
    arrays = {
        "points": np.array(get_list(mesh, "vertices")),
        "influences": np.reshape(influences, (-1, 3)),
        "joints": np.array([*(get(cluster, "bone_node").typed_id for cluster in clusters), node.typed_id]),
        "binds": np.array([*(matrix(cluster.geometry_to_bone) for cluster in clusters), matrix(node.geometry_to_node)]),
        "dual": np.array([vertex.dq_weight for skin in skins[:1] for vertex in get_list(skin, "vertices")]),
        "weights": np.array([[ufbx.evaluate_blend_weight(animation, own, time) for own in channels] for time in times]),
    }
    for k, channel in enumerate(channels):
        keyframes = get_list(channel, "keyframes")
        arrays[f"targets{k}"] = np.array([keyframe.target_weight for keyframe in keyframes])
        for number, shape in enumerate(get(keyframe, "shape") for keyframe in keyframes):
            offsets = np.reshape(get_list(shape, "position_offsets"), (-1, 3))
            arrays[f"shape{k}.{number}"] = np.column_stack([get_list(shape, "offset_vertices"), offsets])
    return arrays


def bake_clip(stack: Any, nodes: list[Any], fps: float) -> Any:
    """Sample an animation stack as (T, J, 10) local transforms: a translation, a quaternion and a scale in each row."""
    import ufbx

    animation = get(stack, "anim")
    count = round((stack.time_end - stack.time_begin) * fps) + 1
    if count * len(nodes) > _MAX_JOINT_POSES:
        raise OverflowError(
            f"its clip has {count:,} frames of {len(nodes):,} joints, and the limit is {_MAX_JOINT_POSES:,}"
        )
    keys = np.empty((count, len(nodes), 10), np.float32)
    for k in range(count):
        poses = (ufbx.evaluate_transform(animation, node, stack.time_begin + k / fps) for node in nodes)
        keys[k] = [[*pose.translation, *pose.rotation, *pose.scale] for pose in poses]
    return keys


def within_limit(count: int, of: str, limits: dict[str, int]) -> None:
    if count > limits[of]:
        raise OverflowError(f"it has {count:,} {of}, and the limit is {limits[of]:,}")


def convert(path: str, limits: dict[str, int], clip: str | None = None, deformers: str = "") -> dict[str, Any]:
    """The arrays of the NPZ, by name. Raises `OverflowError` if the file passes a limit."""
    import ufbx

    scene = ufbx.load_file(path, evaluate_skinning=True, node_depth_limit=256)
    _keep_alive.append(scene)
    nodes = get_list(scene, "nodes")
    stacks = get_list(scene, "anim_stacks")
    settings = get(scene, "settings")
    within_limit(len(nodes), "joints", limits)
    meshes = [(node, mesh) for node in nodes if (mesh := get(node, "mesh")) and mesh.num_faces]
    within_limit(sum(mesh.num_vertices for _, mesh in meshes), "vertices", limits)
    within_limit(sum(mesh.num_triangles for _, mesh in meshes), "triangles", limits)
    arrays: dict[str, Any] = {"transforms": np.array([matrix(node.node_to_world) for node in nodes])}
    metadata = {
        "names": [node.name for node in nodes],
        "parents": [parent.typed_id if (parent := get(node, "parent")) else -1 for node in nodes],
        "inherits_normally": [int(node.inherit_mode) == int(ufbx.InheritMode.NORMAL) for node in nodes],
        "scale_sources": [source.typed_id if (source := get(node, "inherit_scale_node")) else -1 for node in nodes],
        "clips": [[stack.name, stack.time_begin, stack.time_end] for stack in stacks],
        "metres": settings.unit_meters,
        "up": "xyzy"[int(settings.axes.up) // 2],  # ufbx's axes are +X, -X, +Y, -Y, +Z, -Z and unknown
        "fps": settings.frames_per_second or 30,
        "meshes": [],
    }
    if clip is None:
        from_blender = get(scene, "metadata").creator.startswith("Blender")
        for k, (node, mesh) in enumerate(meshes):
            mesh_metadata, mesh_arrays = convert_mesh(node, mesh, from_blender)
            metadata["meshes"].append(mesh_metadata)
            arrays |= {f"{k}/{name}": values for name, values in mesh_arrays.items()}
    elif deformers:
        for k, (node, mesh) in enumerate(meshes):
            found = convert_deformers(node, mesh, stacks[int(clip)], metadata["fps"])
            arrays |= {f"{k}/{name}": values for name, values in found.items()}
    else:
        arrays["keys"] = bake_clip(stacks[int(clip)], nodes, metadata["fps"])
    return arrays | {"metadata": np.array(json.dumps(metadata))}


if __name__ == "__main__":
    gc.disable()
    try:
        _, fbx_path, out_path, limits_json, *clip_arguments = sys.argv
        np.savez(out_path, **convert(fbx_path, json.loads(limits_json), *clip_arguments))
    except OverflowError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(_EXIT_OVER_LIMIT)
    except Exception as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
