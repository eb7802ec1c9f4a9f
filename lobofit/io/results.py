"""Writing a refitted garment, in its target's units and axes."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io import mtl
from lobofit.io.files import write_whole
from lobofit.io.gltf import write_glb
from lobofit.io.npz import write_npz
from lobofit.io.obj import rewrite_obj, write_obj
from lobofit.io.ply import write_ply
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.settings import RESULT_FORMATS
from lobofit.prepare.body import body_of
from lobofit.prepare.weights import cloth_weights


def result_format(name: str | Path) -> str:
    if (kind := Path(name).suffix.lower()[1:]) not in RESULT_FORMATS:
        raise InputError(f"{name}: results can be written as {', '.join(RESULT_FORMATS)}. Change the extension.", True)
    return kind


def encode(name: str, garment: Garment, vertices: Array, target: Avatar) -> dict[str, bytes]:
    """The files of a result, by name: materials and textures, and last the mesh itself."""
    kind, scene = result_format(name), garment.scene
    mesh = replace(garment.mesh, vertices=target.placement(vertices))
    if kind == "obj":
        files = mtl.copy_libraries(scene.companions) if scene else {}
        if scene and scene.text is not None:
            return files | {name: rewrite_obj(scene.text, mesh, next(reversed(files), None))}
        files = files or mtl.write_library(mesh.materials)
        return files | {name: write_obj(mesh, next(reversed(files), None))}
    if kind == "ply":
        return {name: write_ply(mesh)}
    if kind == "npz":
        uvs = {} if mesh.uvs is None else {"uvs": mesh.uvs[mesh.fans[0]].astype(np.float32)}
        write_npz(content := io.BytesIO(), None, vertices=mesh.vertices, faces=mesh.faces.astype(np.int32), **uvs)
        return {name: content.getvalue()}
    if kind == "glb":
        weights = cloth_weights(vertices, garment.faces, body_of(target))
        return {name: write_glb(mesh, target.skeleton.moved(target.placement), weights, Path(garment.name).stem)}
    from lobofit.io.usd import write_usd

    return write_usd(mesh, name, target.placement)


def save_garment(path: str | Path, garment: Garment, vertices: Array, target: Avatar) -> None:
    """Write `garment` with refitted vertices, as the extension says. Its materials go beside it."""
    path = Path(path)
    for role, name in [("garment", garment.name), ("target", target.name)]:
        if path.exists() and Path(name).exists() and path.samefile(name):
            raise InputError(
                f"{path}: this is the {role}, and an input is never overwritten. Choose another name.", True
            )
    with reading(path):
        for name, content in encode(path.name, garment, vertices, target).items():
            write_whole(path.with_name(name), content)
