"""Reading FBX, through a child process."""

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.arrays import Array
from lobofit.io.files import companion, decode, missing_extra, vet
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import Clip, baked
from lobofit.model.scene import Material, Mesh, Scene, merge
from lobofit.model.space import affine


def _convert(path: Path, *clip: str) -> tuple[dict[str, Any], dict[str, Array]]:
    if importlib.util.find_spec("ufbx") is None:
        raise missing_extra("fbx", "FBX")
    with tempfile.TemporaryDirectory() as folder:
        out, child = Path(folder, "scene.npz"), Path(__file__).with_name("fbx_child.py")
        done = subprocess.run([sys.executable, "-P", child, vet(path).absolute(), out, *clip], capture_output=True)
        if done.returncode:
            raise ValueError(done.stderr.decode(errors="replace").strip() or "the FBX reader crashed on it")
        with np.load(out) as stored:
            return json.loads(str(stored["about"])), dict(stored)


def read_fbx(path: Path, allow_outside: bool = False) -> Scene:
    about, arrays = _convert(path)
    within_limit(joints := len(about["names"]), "joints")
    skeleton = Skeleton(tuple(about["names"]), np.array(about["parents"]), arrays["transforms"])
    clips = {name: partial(_clip, path, index) for index, name in enumerate(about["clips"])}
    meshes, weights, props = [], [], []
    for index, entry in enumerate(about["meshes"]):
        part = {name.partition("/")[2]: values for name, values in arrays.items() if name.startswith(f"{index}/")}
        materials = []
        for slot, material in enumerate(entry["materials"]):
            file = companion(path.parent, material["file"], allow_outside)
            image = part[f"image{slot}"].tobytes() or (file.read_bytes() if file else b"")
            materials.append(Material(material["name"], (*material["colour"], 1.0), {"colour": image} if image else {}))
        painted = part["painted"].clip(0, len(materials) - 1) if materials else None
        mesh = Mesh(part["vertices"], part["corners"], part["sizes"], part.get("uvs"), {}, tuple(materials), painted)
        count, skin = len(mesh.vertices), part["weights"]
        props.append(np.full(count, not len(skin)))
        if not len(skin):
            skin = np.column_stack([np.arange(count), np.full(count, entry["node"]), np.ones(count)])
        weights.append(sparse.coo_array((skin[:, 2], tuple(skin[:, :2].T.astype(int))), (count, joints)))
        meshes.append((entry["name"], mesh))
    if not meshes:
        return Scene(skeleton=skeleton, clips=clips, metres=about["metres"], up=about["up"])
    skins = sparse.vstack(weights).tocsr()
    return Scene(merge(meshes), skeleton, skins, np.concatenate(props), clips, about["metres"], about["up"])


def _clip(path: Path, index: int) -> Clip:
    about, arrays = _convert(path, str(index))

    def frame(k: int) -> Array:
        shift, turn, scale = np.split(arrays["keys"][k].astype(float), [3, 7], axis=1)
        return to_world(
            affine(Rotation.from_quat(turn).as_matrix() * scale[:, None], shift), np.array(about["parents"])
        )

    return baked(len(arrays["keys"]), about["fps"], frame)


def references(raw: bytes) -> list[str]:
    """Its textures. In a binary file, the key is followed by S, the name's length and the name."""
    binary = re.finditer(rb"RelativeFilenameS(.{4})", raw, re.DOTALL)
    names = [raw[found.end() : found.end() + min(int.from_bytes(found[1], "little"), 1000)] for found in binary]
    return [decode(name) for name in names + re.findall(rb'RelativeFilename:\s*"([^"]*)"', raw)]
