"""Writing the samples as ordinary files, like those that a user would bring."""

from pathlib import Path

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.io import mtl
from lobofit.io.caches import write_pc2
from lobofit.io.files import write_atomically
from lobofit.io.gltf.write import Clips, write_glb
from lobofit.io.obj import write_obj
from lobofit.model.avatar import Avatar
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.posing import skin
from lobofit.samples.bodies import BODY_EDGE, BUILDS, body
from lobofit.samples.garments import skirt, sweater
from lobofit.samples.motions import FPS, FRAMES, POSES, pose_of, walk

_GARMENT_EDGE = 0.0085  # metres, at a coarseness of 1
_WAVE_AMPLITUDE = 0.04  # of the wave in the skirt's cache, as a fraction of the hem's radius


def write_assets(folder: Path, coarseness: float = 1.0) -> None:
    """Write each build as a GLB, the garments as OBJs, `poses.glb` and `skirt_walk.pc2`. `model.glb` has a walk.

    `bottoms/` and `tops/` are a library of two pieces each.
    `coarseness` multiplies the garments' edge lengths. The bodies' are multiplied by its 0.6th power.
    """
    avatars = {name: body(build, BODY_EDGE * coarseness**0.6) for name, build in BUILDS.items()}
    model = avatars["model"]
    walk_poses = walk(model.skeleton)
    for name, avatar in avatars.items():
        _write_avatar(folder / f"{name}.glb", avatar, name, {"walk": (FPS, walk_poses)} if avatar is model else {})
    still_poses = np.array([pose_of(model.skeleton, angles) for angles in POSES.values()])
    _write_avatar(folder / "poses.glb", model, "model", {"poses": (1, still_poses)})
    edge = _GARMENT_EDGE * coarseness
    long_skirt = skirt(edge)
    _write_garment(long_skirt, folder / "skirt.obj", folder / "bottoms/long.obj")
    _write_garment(skirt(edge, length=0.36), folder / "bottoms/short.obj")
    _write_garment(sweater(edge), folder / "sweater.obj", folder / "tops/sweater.obj")
    _write_garment(sweater(edge, bare_arm=0.28), folder / "tops/tee.obj")
    _write_skirt_cache(folder / "skirt_walk.pc2", long_skirt, model, walk_poses)


def _write_garment(mesh: Mesh, *paths: Path) -> None:
    """As an OBJ at each path, with its materials beside it."""
    materials = mtl.write_library(mesh.materials)
    text = write_obj(mesh, next(reversed(materials)))
    for path in paths:
        for name, content in (materials | {path.name: text}).items():
            write_atomically(path.with_name(name), content)


def _write_avatar(path: Path, avatar: Avatar, name: str, clips: Clips) -> None:
    mesh = Mesh.of(avatar.vertices, avatar.faces)
    write_atomically(path, write_glb(mesh, avatar.skeleton, avatar.weights.toarray(), name, clips))


def _write_skirt_cache(path: Path, mesh: Mesh, model: Avatar, poses: Array) -> None:
    """Write a point cache of the skirt, skinned to the walk's (T, J, 4, 4) poses.

    A wave runs round its hem, so that the cloth has motion of its own without being simulated.
    """
    weights = cloth_weights(mesh.vertices, mesh.faces, Body(model))
    x, y, z = mesh.vertices.T
    descent = (y.max() - y) / np.ptp(y)  # 0 at the waist and 1 at the hem
    frames = []
    for k, matrices in enumerate(poses @ np.linalg.inv(model.skeleton.transforms)):
        flare = _WAVE_AMPLITUDE * descent**2 * (1 + np.sin(3 * np.arctan2(x, z) + k * 2 * np.pi / FRAMES))
        frames.append(skin(mesh.vertices * (1 + flare[:, None] * [1, 0, 1]), weights, matrices))
    with path.open("wb") as file:
        write_pc2(file, FRAMES, len(mesh.vertices), frames)
