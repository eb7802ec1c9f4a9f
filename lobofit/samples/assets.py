"""The samples as ordinary files, with a walk and some poses for the model, and a cache of her skirt in the walk."""

from pathlib import Path

import numpy as np

from lobofit.io import mtl
from lobofit.io.caches import write_pc2
from lobofit.io.files import write_whole
from lobofit.io.gltf import write_glb
from lobofit.io.obj import write_obj
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.posing import skin
from lobofit.samples.bodies import BUILDS, body
from lobofit.samples.garments import skirt, sweater
from lobofit.samples.motions import FPS, FRAMES, POSES, pose_of, walk


def write_assets(folder: Path, coarseness: float = 1.0) -> None:
    """`coarseness` multiplies the length of every edge."""
    avatars = {name: body(build, 0.014 * coarseness**0.6) for name, build in BUILDS.items()}
    model, garments = avatars["model"], {"sweater": sweater(0.0085 * coarseness), "skirt": skirt(0.0085 * coarseness)}
    poses = walk(model.skeleton)
    for name, avatar in avatars.items():
        mesh, clips = Mesh.of(avatar.vertices, avatar.faces), {"walk": (FPS, poses)} if avatar is model else None
        write_whole(folder / f"{name}.glb", write_glb(mesh, avatar.skeleton, avatar.weights.toarray(), name, clips))
    mesh, stills = Mesh.of(model.vertices, model.faces), np.array([pose_of(model.skeleton, p) for p in POSES.values()])
    write_whole(
        folder / "poses.glb", write_glb(mesh, model.skeleton, model.weights.toarray(), "model", {"poses": (1, stills)})
    )
    for name, garment in garments.items():
        files = mtl.write_library(garment.materials)
        for file, content in (files | {f"{name}.obj": write_obj(garment, next(reversed(files)))}).items():
            write_whole(folder / file, content)
    # The skirt is skinned, with a wave that runs round its hem: motion of its own, but no simulation.
    rest = garments["skirt"].vertices
    weights, (x, y, z) = cloth_weights(rest, garments["skirt"].faces, Body(model)), rest.T
    hang = (y.max() - y) / np.ptp(y)
    waves = (0.04 * hang**2 * (1 + np.sin(3 * np.arctan2(x, z) + k * 2 * np.pi / FRAMES)) for k in range(FRAMES))
    moves = poses @ np.linalg.inv(model.skeleton.transforms)
    with (folder / "skirt_walk.pc2").open("wb") as file_out:
        frames = (skin(rest * (1 + w[:, None] * [1, 0, 1]), weights, m) for w, m in zip(waves, moves, strict=True))
        write_pc2(file_out, FRAMES, len(rest), frames)
