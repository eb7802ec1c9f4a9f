"""Blender's cloth with self-collision, timed for `shots.py`. Run it with a Python that has the `bpy` wheel:

    python blender_cloth.py FRAMES FPS CLOTH.npz CLOTH.pc2 BODY.npz BODY.pc2

The files are in metres with Y up. The cloth starts as its cache does, and only its `pinned` vertices follow that.
Quality and fabric are Blender's defaults. It prints its CPU seconds, and how far its cloth ends from the cache's.
"""

import json
import sys
import time
from typing import Any

import bpy
import numpy as np

_GAP = 0.003  # metres, as in a refit. The default of 15 mm makes more contacts, and so a slower rival.


def cached_object(name: str, faces: Any, cache: str) -> Any:
    count = int(np.fromfile(cache, "<i4", 1, offset=16)[0])
    mesh = bpy.data.meshes.new(name)
    mesh.from_pydata(np.fromfile(cache, "<f4", 3 * count, offset=32).reshape(-1, 3).tolist(), [], faces.tolist())
    found = bpy.data.objects.new(name, mesh)
    bpy.context.scene.collection.objects.link(found)
    modifier = found.modifiers.new("Cache", "MESH_CACHE")
    modifier.cache_format = "PC2"
    modifier.filepath = cache
    modifier.frame_start = 1
    return found


def positions(shown: Any) -> Any:
    return np.array([vertex.co for vertex in shown.evaluated_get(bpy.context.evaluated_depsgraph_get()).data.vertices])


def main(frames: str, fps: str, cloth_file: str, cloth_cache: str, body_file: str, body_cache: str) -> None:
    bpy.ops.wm.read_factory_settings(use_empty=True)
    scene = bpy.context.scene
    scene.render.fps = round(float(fps))
    scene.render.threads_mode = "FIXED"
    scene.render.threads = 1
    scene.gravity = 0, -9.81, 0

    body = cached_object("Body", np.load(body_file)["faces"], body_cache)
    body.modifiers.new("Collision", "COLLISION")
    body.collision.thickness_outer = _GAP / 2

    source = np.load(cloth_file)
    cloth = cached_object("Cloth", source["faces"], cloth_cache)
    cloth.vertex_groups.new(name="Pins").add(np.flatnonzero(source["pinned"]).tolist(), 1, "REPLACE")
    solver = cloth.modifiers.new("Cloth", "CLOTH")
    solver.point_cache.frame_end = int(frames)
    solver.settings.vertex_group_mass = "Pins"
    solver.collision_settings.use_self_collision = True
    solver.collision_settings.distance_min = _GAP / 2
    solver.collision_settings.self_distance_min = _GAP / 2

    scene.frame_set(1)
    started = time.process_time()
    for frame in range(2, int(frames) + 1):
        scene.frame_set(frame)
    ended = time.process_time()
    simulated = positions(cloth)
    solver.show_viewport = False
    apart = float(np.linalg.norm(simulated - positions(cloth), axis=1).mean())
    print(json.dumps({"stepping_s": ended - started, "total_s": ended, "apart_m": apart}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
