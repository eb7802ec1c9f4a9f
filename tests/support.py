import json
import struct
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from lobofit import FastSettings, Garment, Settings, method
from lobofit.api import prepare_source
from lobofit.backend.devices import CPU
from lobofit.backend.tensors import to_device
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.fit import Fit
from lobofit.batch.problem import Problem
from lobofit.io.gltf import split
from lobofit.io.pc2 import write_pc2
from lobofit.model.space import Placement
from lobofit.prepare.body import body_of
from lobofit.prepare.target import Target
from lobofit.rig.posing import posed, skin
from lobofit.samples.motions import pose_of, walk

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "pipeline"]
IN_A_SET = Placement(rotation=Rotation.from_euler("y", 70, degrees=True).as_matrix(), shift=np.array([3, 0.4, -2]))
QUICK = {"cycle": False, "previews": False, "report": False, "spacing": 0.03}


def grid(count=6, size=1.0):
    """A flat square in the XY plane."""
    x, y = np.meshgrid(np.linspace(0, size, count), np.linspace(0, size, count))
    a = (np.arange(count - 1)[:, None] * count + np.arange(count - 1)).ravel()
    faces = np.vstack([np.column_stack([a, a + 1, a + count + 1]), np.column_stack([a, a + count + 1, a + count])])
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), faces


def mean_distance(a, b):
    return np.linalg.norm(a - b, axis=1).mean()


def frill(skirt):
    """A second skirt, stitched just over the first one's hips."""
    faces = skirt.faces[(np.abs(skirt.vertices[skirt.faces, 1] - 0.82) < 0.13).all(1)]
    used, faces = np.unique(faces, return_inverse=True)
    drop = (top := skirt.vertices[used, 1].max()) - skirt.vertices[used, 1]
    points = skirt.vertices[used] * (1 + (0.008 + 0.8 * drop)[:, None] * [1, 0, 1])
    return Garment(points, faces.reshape(-1, 3)), used, skirt.vertices[used, 1] == top


def walking(avatar):
    """(8, V, 3) a sample body's vertices in its walk."""
    moves = walk(avatar.skeleton) @ np.linalg.inv(avatar.skeleton.transforms)
    return np.array([skin(avatar.vertices, avatar.weights, own) for own in moves])


def save_pc2(path, frames, start=0, step=1):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        write_pc2(file, len(frames), len(frames[0]), frames, start, step)
    return path


def tensor(values):
    return to_device(values, CPU)


def problem_for(garments, source, targets, **fast):
    """The innermost layer's problem."""
    settings = Settings(device="cpu", fast=FastSettings(**fast))
    cloth = prepare_source(garments, source, settings)
    batch = TargetBatch.of([Target.of(cloth.garment.source, body_of(target)) for target in targets], CPU)
    outfit = cloth.positions.expand(len(targets), -1, -1).clone()
    return Problem(cloth, batch, 0, outfit, settings.fast, outfit.new_zeros(len(targets), 1))


def evaluated(problem, positions, source=None):
    """Each row's innermost layer, as a result, given the outfit's positions in standard space."""
    seconds = np.zeros((len(positions), len(problem.source.layers)))
    fit = Fit(source or problem.source, problem.targets, Settings(), positions, seconds)
    return [layers[0] for layers in method.evaluate(fit)]


def with_tangles(solved, count):
    """A layer's solution, said to have so many tangled vertices in each row."""
    tangled = solved.positions[..., 0].isnan()
    tangled[:, :count] = True
    return solved._replace(tangled=tangled)


class Glb:
    """A GLB to edit."""

    def __init__(self, path):
        self.json, binary = split(Path(path).read_bytes())
        self.binary = bytearray(binary)
        self.primitive = self.json["meshes"][0]["primitives"][0]

    def view(self, content, **more):
        self.json["bufferViews"].append(
            {"buffer": 0, "byteOffset": len(self.binary), "byteLength": len(content)} | more
        )
        self.binary += content + bytes(-len(content) % 4)
        return len(self.json["bufferViews"]) - 1

    def accessor(self, values, **more):
        component = {"int16": 5122, "uint16": 5123, "uint32": 5125, "float32": 5126}[values.dtype.name]
        kind = "SCALAR" if values.ndim == 1 else f"VEC{values.shape[1]}"
        entry = {
            "bufferView": self.view(values.tobytes()),
            "componentType": component,
            "count": len(values),
            "type": kind,
        }
        self.json["accessors"].append(entry | more)
        return len(self.json["accessors"]) - 1

    def save(self, path):
        text = json.dumps(self.json).encode()
        chunks = (
            struct.pack("<I4s", len(text), b"JSON")
            + text
            + struct.pack("<I4s", len(self.binary), b"BIN\0")
            + self.binary
        )
        path.write_bytes(struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks)
        return path


def write_config(folder, assets, garments=("skirt",), avatars=("round",), **more):
    config = {
        "out": "out",
        "executor": "in-process",
        "garments": {name: {"mesh": assets / f"{name}.obj", "source": assets / "model.glb"} for name in garments},
        "avatars": {name: assets / f"{name}.glb" for name in avatars},
    }
    folder.mkdir(parents=True, exist_ok=True)
    for key, value in more.items():
        config[key.removeprefix("own_")] = value
    (folder / "config.yaml").write_text(json.dumps(config, default=str))
    return folder / "config.yaml"


def command(*arguments):
    from pipeline.cli import main

    return main([str(argument) for argument in arguments])


def vertices_of(out):
    from lobofit.io.scenes import read_scene

    return [read_scene(Path(out) / path).mesh.vertices for path in manifest(out)["mesh"]]


def manifest(out):
    rows = pd.read_parquet(Path(out) / "manifest.parquet")
    return rows.sort_values(["garment", "avatar", "pose", "frame", "layer"], ignore_index=True)


def made_row(garment="g", avatar="a", **more):
    from manifests.schema import METRICS, row_id

    key = {"garment": garment, "layer": 0, "avatar": avatar, "pose": "rest", "frame": 0}
    known = {"status": "accepted", "reason": None, "runtime_s": 2.0, "machine": "m", "input_hash": "0" * 16}
    return key | {"id": row_id(**key)} | dict.fromkeys(METRICS, 0.0) | {"wrinkle_error": 1.0} | known | more


def in_pose(avatar, transforms):
    return replace(posed(avatar, replace(avatar.skeleton, transforms=transforms)), unmended=True)


def pressing(avatar, share):
    """With the left hand so far on its way into the thigh."""
    rig = avatar.skeleton
    arm = rig.at("LeftHand") - rig.at("LeftArm")
    to_thigh = rig.at("LeftUpLeg") + np.array([0.05, -0.1, 0]) - rig.at("LeftArm")
    turn = np.degrees(np.arctan2(to_thigh[1], to_thigh[0]) - np.arctan2(arm[1], arm[0]))
    return in_pose(avatar, pose_of(rig, {"LeftArm": (0, 0, share * turn)}))
