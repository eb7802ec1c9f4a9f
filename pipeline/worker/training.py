"""What a training sample needs beside a row's meshes. Each file is written by the first row that shares it."""

from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array
from lobofit.io.results import result_space
from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.result import Result
from lobofit.model.settings import RESULT_FORMATS, SOLVER_VERSION
from lobofit.prepare.body import Body
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.pins import find_pins
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.posing import posed
from lobofit.rig.skinning import unskin
from manifests.schema import Row, digest
from pipeline.config.schema import AvatarConfig, GarmentConfig
from pipeline.planning import outfit_loading, reading
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.tasks import WRITER_VERSION, Triple, slug
from pipeline.rigs import Rig, packed, posed_skeleton
from pipeline.worker.outputs import Outputs
from pipeline.worker.preparing import prepared

_VERSIONS = SOLVER_VERSION, WRITER_VERSION
_SMPL_JOINTS = ("pelvis", "left_hip", "right_hip", "spine1")  # the first of SMPL's, SMPL-H's and SMPL-X's


def write_training(out: Outputs, triple: Triple, layer: int, worn: Avatar, result: Result) -> Row:
    """The columns `rig`, `skeleton`, `source` and `rest_mesh`. A row at rest needs no skeleton or rest mesh."""
    avatar = triple.avatar
    still = triple.mode is Mode.REST
    key, rest = digest(avatar.content, *_VERSIONS), result.rest_vertices
    return {
        "rig": _once(out, f"rigs/{key[:2]}/{slug(avatar.name)}.{key[2:]}.npz", lambda: _rig(avatar).arrays()),
        "skeleton": None if still else _once(out, f"{triple.body_stem()}.skeleton.npz", lambda: _pose(triple, worn)),
        "source": write_source(out, triple.garment, layer),
        "rest_mesh": None if rest is None else write_rest(out, triple, layer, rest),
    }


def write_source(out: Outputs, garment: Input[GarmentConfig], layer: int) -> str:
    key = digest(garment.content, garment.treatment, garment.draping, *_VERSIONS)
    return _once(out, f"sources/{slug(garment.name)}/layer{layer}.{key}.npz", lambda: _source(garment, layer))


def write_rest(out: Outputs, triple: Triple, layer: int, vertices: Array, *more: object) -> str:
    """A layer's (V, 3) vertices on the avatar at rest. `more` is whatever else they depend on."""
    garment, avatar = triple.garment, triple.avatar
    key = digest(garment.content, garment.treatment, avatar.content, *_VERSIONS, *more)
    path = f"rests/{slug(garment.name)}/{key[:2]}/{slug(avatar.name)}.layer{layer}.{key[2:]}.npz"
    return _once(out, path, lambda: {"positions": vertices.astype(np.float32)})


def write_cache_rest(out: Outputs, triple: Triple, row: Row, vertices: Array) -> str:
    """A cache has no rest fit. Its first frame, whose row and vertices these are, is skinned back to rest."""
    rest = reading.avatar(triple.avatar)
    faces = outfit_loading.loaded_outfit(triple.garment).garments[row["layer"]].faces
    worn = posed(replace(rest.avatar, colliders=()), posed_skeleton(out.out, row))
    moves = worn.skeleton.transforms @ np.linalg.pinv(rest.avatar.skeleton.transforms)
    at_rest = unskin(vertices, cloth_weights(vertices, faces, Body(worn, rest)), moves)
    return write_rest(out, triple, row["layer"], at_rest, row["frame"])


def _once(out: Outputs, path: str, arrays: Callable[[], dict[str, Array]]) -> str:
    return out.share(path, lambda: packed(arrays()))


def _is_smpl(path: str | None, names: tuple[str, ...]) -> bool:
    return str(path).lower().endswith(".npz") and names[: len(_SMPL_JOINTS)] == _SMPL_JOINTS


def _rig(given: Input[AvatarConfig]) -> Rig:
    avatar, entry = reading.avatar(given).avatar, given.entry
    betas = np.array(entry.betas or (), np.float32) if _is_smpl(entry.mesh, avatar.skeleton.names) else None
    return Rig(avatar, {kind: result_space(f"result.{kind}", avatar) for kind in RESULT_FORMATS}, betas)


def _pose(triple: Triple, worn: Avatar) -> dict[str, Array]:
    found = {"transforms": worn.skeleton.transforms}
    if triple.pose and triple.pose.entry.motion:
        motion = reading.motion(triple.pose)
        found |= _amass(motion, triple.frame) if _is_smpl(triple.pose.entry.motion, motion.rest.names) else {}
    return found


def _amass(motion: Motion, frame: int) -> dict[str, Array]:
    """A frame as its file has it, before it is retargeted and mended."""
    world, parents = motion.clip.at(frame / motion.fps), motion.rest.parents
    turns = Rotation.from_matrix(world[:, :3, :3])
    local = np.where(parents[:, None] < 0, turns.as_rotvec(), (turns[parents].inv() * turns).as_rotvec())
    return {"amass_pose": local.astype(np.float32), "amass_trans": world[0, :3, 3].astype(np.float32)}


def _source(given: Input[GarmentConfig], layer: int) -> dict[str, Array]:
    loaded, outfit = outfit_loading.loaded_outfit(given), prepared(given)
    garment, chosen = loaded.garments[layer], loaded.pins()[layer]
    pinned = _held(outfit, layer) if chosen is None else np.isin(np.arange(len(garment.vertices)), chosen)
    mesh, (names, parts) = garment.mesh, _parts(garment)
    return {
        "faces": garment.faces.astype(np.int32),
        **({} if mesh.uvs is None else {"uvs": mesh.uvs[mesh.fans[0]].astype(np.float32)}),
        "source_positions": garment.vertices.astype(np.float32),
        "pinned": pinned,
        "parts": parts,
        "part_names": np.array(names),
        "material": np.array(astuple(outfit.layers[layer].fabric)),
    }


def _held(outfit: PreparedGarment, number: int) -> Array:
    """(V,) true for the vertices that drape would hold to the body."""
    layer = outfit.layers[number]
    pins = find_pins(layer)
    own = outfit.copy.index[outfit.vertex_starts[number] : outfit.vertex_starts[number + 1]]
    return np.isin(own, layer.vertex_ids[(pins.held | pins.fixed)[layer.proxy.clusters]])


def _parts(garment: Garment) -> tuple[list[str], Array]:
    """The parts' names, and (V,) each vertex's: the smallest object, group or material that has it."""
    mesh = garment.mesh
    named = {"": np.arange(len(mesh.sizes))}
    named |= {material.name: np.flatnonzero(mesh.slots == k) for k, material in enumerate(mesh.materials)}
    named |= mesh.groups
    names, owners = sorted(named, key=lambda name: -len(named[name])), np.zeros(len(garment.vertices), np.int32)
    for k, name in enumerate(names):
        owners[mesh.corners[np.repeat(np.isin(np.arange(len(mesh.sizes)), named[name]), mesh.sizes)]] = k
    used, parts = np.unique(owners, return_inverse=True)
    return [names[k] for k in used], parts.astype(np.int32)
