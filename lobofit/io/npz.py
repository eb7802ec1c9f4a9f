"""NumPy archives: plain and rigged meshes, SMPL and SMPL-X bodies, and their motion. Nothing is ever unpickled."""

import io
import re
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy import sparse
from scipy.spatial.transform import Rotation

from lobofit.backend.arrays import Array, norm
from lobofit.constants.body import SmplMotion
from lobofit.errors import InputError
from lobofit.io.files import check_file, decode
from lobofit.io.joints import with_implied_parents
from lobofit.io.looks import one_uv_set
from lobofit.io.output import Files, Output
from lobofit.io.rotations import joint_rotations
from lobofit.model.avatar import Skeleton, to_world
from lobofit.model.limits import within_limit
from lobofit.model.motion import baked
from lobofit.model.scene import Frames, Mesh, Scene
from lobofit.model.space import affine

# The 22 joints that SMPL, SMPL-H and SMPL-X begin with: the parent, and the rough position on an adult in metres.
# AMASS files carry no skeleton, and retargeting needs only the bones' directions and the legs' length.
_BODY = {
    "pelvis": (-1, 0, 0, 0),
    "left_hip": (0, 0.065, -0.09, -0.01),
    "right_hip": (0, -0.065, -0.09, -0.01),
    "spine1": (0, 0, 0.11, -0.03),
    "left_knee": (1, 0.1, -0.465, -0.01),
    "right_knee": (2, -0.1, -0.465, -0.01),
    "spine2": (3, 0, 0.245, -0.025),
    "left_ankle": (4, 0.09, -0.865, -0.055),
    "right_ankle": (5, -0.09, -0.865, -0.055),
    "spine3": (6, 0, 0.3, 0),
    "left_foot": (7, 0.115, -0.92, 0.065),
    "right_foot": (8, -0.115, -0.92, 0.065),
    "neck": (9, 0, 0.51, -0.04),
    "left_collar": (9, 0.08, 0.42, -0.035),
    "right_collar": (9, -0.08, 0.42, -0.035),
    "head": (12, 0, 0.58, 0.01),
    "left_shoulder": (13, 0.175, 0.45, -0.045),
    "right_shoulder": (14, -0.175, 0.45, -0.045),
    "left_elbow": (16, 0.43, 0.435, -0.07),
    "right_elbow": (17, -0.43, 0.435, -0.07),
    "left_wrist": (18, 0.68, 0.445, -0.07),
    "right_wrist": (19, -0.68, 0.445, -0.07),
}
_ENCRYPTED = 1  # a ZIP member's flag
_RATE_KEYS = ("mocap_framerate", "mocap_frame_rate", "frame_rate", "framerate", "fps")
_POSE_KEYS = ("poses", "pose", "smpl_poses", "fullpose", "full_pose")  # all joints' rotations, or else these two:
_ROOT_KEYS = ("root_orient", "global_orient")
_BODY_KEYS = ("pose_body", "body_pose")
_TRAVEL_KEYS = ("trans", "transl", "translation")
# Arrays that hold nothing of the body's motion, or repeat it: shape, hands, face, soft tissue and markers.
_UNUSED_PATTERN = re.compile(
    "betas|gender|model|hand|jaw|eye|expression|dmpls|marker|latent|label|mocap_time|_orient|_body"
)
_PITCHES = {"y": 0, "z": 90, "-y": 180}  # degrees about X that stand the model along each up axis
_MIN_FPS = 1e-3
_MAX_FPS = 1e6
_POINT_KEYS = ("vertices", "positions", "points", "joints")
_JOINT_KEYS = ("joints", "rest_joints", "transforms")
_PARENT_KEYS = ("joint_parents", "parents", "kintree_table")
_NAME_KEYS = ("joint_names", "names")
_WEIGHT_KEYS = ("weights", "skin_weights", "lbs_weights")
_SMPL_JOINT_COUNTS = (22, 24, 52, 55)  # the body alone, SMPL, SMPL-H and SMPL-X


class Archive:
    """An NPZ file whose arrays are checked against the limits, from their headers, before they are read."""

    def __init__(self, path: Path) -> None:
        self.path = check_file(path, streamed=True)
        if not zipfile.is_zipfile(path):
            raise InputError("it is not a whole NPZ archive. Save it again with numpy.savez.")
        with zipfile.ZipFile(path) as archive:
            self.keys = [name.removesuffix(".npy") for name in archive.namelist()]

    def found(self, *keys: str) -> str | None:
        """The first of these keys that the archive has."""
        return next((key for key in keys if key in self.keys), None)

    def first(self, *keys: str) -> str:
        """As `found`, and an error if it has none."""
        if key := self.found(*keys):
            return key
        raise InputError(f"it has no array named {' or '.join(keys)}, only {', '.join(self.keys) or 'nothing'}.")

    def read(self, key: str, row: int | None = None) -> Array:
        """An array, or one row of it without holding the others."""
        shape, dtype, fortran, start = self.header(key)
        if row is not None and fortran:
            return self.read(key)[row]
        shape = shape if row is None else shape[1:]
        size = prod(shape) * dtype.itemsize
        within_limit(size, "bytes")
        with self._member(key) as member:
            member.seek(start + size * (row or 0))
            values = np.frombuffer(member.read(size), dtype)
        return values.reshape(shape, order="F" if fortran else "C")

    def header(self, key: str) -> tuple[tuple[int, ...], np.dtype, bool, int]:
        """An array's shape and type, whether it is in Fortran order, and the byte offset of its data."""
        with self._member(self.first(key)) as member:
            read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            try:
                shape, fortran, dtype = read_header(member)
            except (TokenError, SyntaxError) as error:
                raise ValueError(f"the header of {key} cannot be read") from error
            if dtype.hasobject:
                raise InputError(f"{key} holds pickled objects, which are never loaded. Save it as a plain array.")
            return shape, dtype, fortran, member.tell()

    def _member(self, key: str) -> IO[bytes]:
        with zipfile.ZipFile(self.path) as archive:
            if archive.getinfo(f"{key}.npy").flag_bits & _ENCRYPTED:
                raise InputError("it is encrypted. Save it again with numpy.savez.")
            return archive.open(f"{key}.npy")


def read_npz(path: Path, betas: Sequence[float] = ()) -> Scene:
    """A body model, a motion, or a mesh with or without a rig, as its keys tell."""
    archive = Archive(path)
    kind = archive.first("v_template", *_POSE_KEYS, *_BODY_KEYS, "vertices")
    if kind == "v_template":
        return _smpl(archive, betas)
    is_rigged = {"vertices", "faces"} <= set(archive.keys) and bool(archive.found(*_JOINT_KEYS))
    is_rigged = is_rigged and len(archive.header("vertices")[0]) == 2
    if kind != "vertices" and not is_rigged:
        return _smpl_motion(archive)
    mesh = _mesh(archive, "vertices", "faces")
    uvs = archive.read("uvs").astype(float) if "uvs" in archive.keys else np.zeros(0)
    colours = archive.read("colours").astype(float) if "colours" in archive.keys else np.zeros(0)
    if uvs.shape == (len(mesh.sizes), mesh.sizes[0], 2):
        mesh = replace(mesh, uvs=uvs.reshape(-1, 2))
    if colours.shape in [(len(mesh.vertices), 3), (len(mesh.vertices), 4)]:
        mesh = replace(mesh, colours=colours)
    return Scene(mesh, *_rig(archive, len(mesh.vertices))) if is_rigged else Scene(mesh)


def _rig(archive: Archive, vertex_count: int) -> tuple[Skeleton, sparse.csr_array]:
    """A mesh's skeleton and (V, J) weights, which are zero if the archive has none.

    Joints with no names are SMPL's if they have its hierarchy, or have no hierarchy and are as many as a model's.
    """
    key = archive.first(*_JOINT_KEYS)
    count = (*archive.header(key)[0], 0)[0]
    within_limit(count, "joints")
    joints = archive.read(key).astype(float)
    if not count or joints.shape[1:] not in [(3,), (4, 4)]:
        raise InputError(f"{key} has the shape {joints.shape}. Give (joints, 3) positions.")
    transforms = joints if joints.ndim == 3 else affine(np.eye(3), joints)
    parents = np.full(count, -1)
    if parents_key := archive.found(*_PARENT_KEYS):
        # SMPL's table has the parents in its first row, and the root's as an unsigned -1.
        parents = np.atleast_2d(archive.read(parents_key))[0].astype(np.int64).astype(np.int32).clip(-1).astype(int)
    names = tuple(f"joint {k}" for k in range(count))
    body_parents = [parent for parent, *_ in _BODY.values()]
    if names_key := archive.found(*_NAME_KEYS):
        stored = archive.read(names_key).ravel()
        names = tuple(decode(name) if isinstance(name, bytes) else str(name) for name in stored)
    elif parents[: len(_BODY)].tolist() == body_parents:
        names = (*_BODY, *names[len(_BODY) :])
    elif count in _SMPL_JOINT_COUNTS and (parents < 0).all():
        names = (*_BODY, *names[len(_BODY) :])
        ends = np.array([names.index(name) for name in ("head", "left_wrist", "right_wrist")])
        positions = transforms[:, :3, 3]
        parents = np.append(body_parents, ends[norm(positions[len(_BODY) :, None] - positions[ends]).argmin(1)])
    if not len(names) == len(parents) == count:
        raise InputError(f"it has {count} joints, {len(names)} names and {len(parents)} parents. Give as many of each.")
    skeleton = Skeleton(names, parents, transforms)
    return with_implied_parents(skeleton), _weights(archive, vertex_count, count)


def _weights(archive: Archive, vertex_count: int, joint_count: int) -> sparse.csr_array:
    """From a table of vertices by joints, or of joints by vertices; or from the CSR arrays of a run's `rigs`."""
    shape = vertex_count, joint_count
    if "weights.data" in archive.keys:
        data, indices, starts = (archive.read(f"weights.{part}") for part in ("data", "indices", "indptr"))
        weights = sparse.csr_array((data.astype(float), indices.copy(), starts.copy()), shape)
        weights.check_format()
        return weights
    if not (key := archive.found(*_WEIGHT_KEYS)):
        return sparse.csr_array(shape)
    table = archive.read(key).astype(float)
    if table.shape not in (shape, shape[::-1]):
        raise InputError(f"{key} has the shape {table.shape}, for {shape[0]} vertices and {shape[1]} joints. Check it.")
    return sparse.csr_array(table if table.shape == shape else table.T)


def _mesh(archive: Archive, vertices: str, faces: str) -> Mesh:
    """Of a sequence, its first frame."""
    shape = archive.header(vertices)[0]
    frame = 0 if len(shape) == 3 else None
    within_limit(prod(shape if frame is None else shape[1:]) // 3, "vertices")
    within_limit(prod(archive.header(faces)[0][:-1]), "triangles")
    return Mesh.of(archive.read(vertices, frame).astype(float).reshape(-1, 3), archive.read(faces)).checked()


def _smpl(archive: Archive, betas: Sequence[float]) -> Scene:
    """The body at rest: vertices = v_template + shapedirs · betas, and joints = J_regressor · vertices."""
    mesh = _mesh(archive, "v_template", "f")
    within_limit(archive.header("J_regressor")[0][0], "joints")
    vertices = mesh.vertices.copy()
    if len(betas):
        shapes = archive.read("shapedirs")
        if len(betas) > shapes.shape[2]:
            raise InputError(f"`betas` has {len(betas)} values, and the model has {shapes.shape[2]} shapes.")
        vertices += shapes[..., : len(betas)] @ np.array(betas)
    joints = archive.read("J_regressor") @ vertices
    parents = archive.read("kintree_table")[0].astype(np.int64)
    parents[0] = -1
    names = (*_BODY, *(f"joint {k}" for k in range(len(_BODY), len(joints))))
    skeleton = Skeleton(names, parents, affine(np.eye(3), joints))
    mesh = replace(mesh, vertices=vertices).checked()
    weights = sparse.csr_array(archive.read("weights"))
    if weights.shape != (len(vertices), len(names)) or not len(parents) == len(joints) == len(names):
        raise InputError("its weights, joints and vertices do not agree in number. Check the model's file.")
    return Scene(mesh, skeleton, weights, metres=1.0, up="y")


def _smpl_motion(archive: Archive) -> Scene:
    """A motion given as rotations of SMPL's joints and a root translation, on a generic skeleton."""
    whole = [key for key in _POSE_KEYS if key in archive.keys][:1]
    keys = whole or [archive.first(*_ROOT_KEYS), archive.first(*_BODY_KEYS)]
    frames = (*archive.header(keys[0])[0], 0)[0]
    within_limit(frames, "frames")
    rotations, notes = joint_rotations({key: archive.read(key) for key in keys}, len(_BODY))
    travel = [key for key in _TRAVEL_KEYS if key in archive.keys][:1]
    translations = archive.read(travel[0]).astype(float) if travel else np.zeros((frames, 3))
    if translations.shape not in [(frames, 3), (frames, 1, 3)] or not np.isfinite(translations).all():
        raise InputError(f"{travel[0]} has the shape {translations.shape}, and travel is ({frames}, 3) finite numbers.")
    translations = translations.reshape(frames, 3)
    known = (*keys, *travel, *_RATE_KEYS)
    if unread := [key for key in archive.keys if key not in known and not _UNUSED_PATTERN.search(key)]:
        advice = "" if travel else f". It stays in place, since travel is named {' or '.join(_TRAVEL_KEYS)}"
        notes.append(f"arrays that are not read: {', '.join(unread)}{advice}")
    fps = _rate(archive)
    table = np.array(list(_BODY.values()))
    parents = table[:, 0].astype(int)
    joints = table[:, 1:]
    offsets = joints - joints[parents.clip(0)]

    def world_transforms(frame: int) -> Array:
        local = affine(Rotation.from_rotvec(rotations[frame]).as_matrix(), offsets)
        local[0, :3, 3] = translations[frame]
        return to_world(local, parents)

    # The model stands along Y, and the root's rotation stands it up in its world.
    up = _up_axis(Rotation.from_rotvec(rotations[:, 0]).apply([0, 1, 0]), translations)
    upright = Rotation.from_euler("x", _PITCHES[up], degrees=True).as_matrix()
    rest = Skeleton(tuple(_BODY), parents, affine(upright, joints @ upright.T))
    clips = {"motion": lambda: baked(frames, fps, world_transforms)}
    return Scene(skeleton=rest, clips=clips, metres=1.0, up=up, notes=tuple(notes))


def _up_axis(spines: Array, translations: Array) -> str:
    """Z, as in AMASS, unless the (T, 3) directions of the spine keep to Y and the body does not lie on Z's floor."""
    along_y = spines[:, 1].mean()
    low, high = SmplMotion.LYING_HEIGHTS
    lies_on_floor = ((low < translations[:, 2]) & (translations[:, 2] < high)).all()
    if abs(along_y) < SmplMotion.UPRIGHT_COSINE or lies_on_floor:
        return "z"
    return "y" if along_y > 0 else "-y"


def _rate(archive: Archive) -> float | None:
    """Frames per second, if the archive gives a plausible rate."""
    rates = [float(archive.read(key).item()) for key in _RATE_KEYS if key in archive.keys]
    return next((rate for rate in rates if _MIN_FPS < rate < _MAX_FPS), None)


def read_npz_frames(path: Path) -> Frames:
    archive = Archive(path)
    key = archive.keys[0] if len(archive.keys) == 1 else archive.first(*_POINT_KEYS)
    shape = archive.header(key)[0]
    if len(shape) != 3 or shape[2] != 3:
        raise InputError(f"{key} has the shape {shape}, and a sequence needs (frames, vertices, 3).")
    within_limit(shape[0], "frames")
    within_limit(shape[1], "vertices")
    fps = _rate(archive)
    frames = Frames(shape[0], lambda k: archive.read(key, k), fps, np.arange(shape[0]) if fps else None, fps)
    if "frame_numbers" not in archive.keys or archive.header("frame_numbers")[0] != shape[:1]:
        return frames
    numbers = archive.read("frame_numbers").astype(float)
    steps = np.diff(numbers)
    if not (np.isfinite(numbers).all() and (steps > 0).all()):
        raise InputError("its `frame_numbers` are not numbers in rising order.")
    return replace(frames, times=numbers, timeline_fps=fps and fps * (float(np.median(steps)) if len(steps) else 1))


def write_npz(out: IO[bytes], frames: tuple[tuple[int, ...], Iterable[Array]] | None = None, **arrays: Array) -> None:
    """Write an NPZ with no timestamps, so that equal arrays give equal bytes.

    `frames` is the shape and the rows of an array named `vertices`, which is streamed as float32.
    """
    with zipfile.ZipFile(out, "w") as archive:
        for key, values in arrays.items():
            content = io.BytesIO()
            npy.write_array(content, np.asarray(values), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{key}.npy"), content.getvalue())
        if frames:
            shape, rows = frames
            with archive.open(zipfile.ZipInfo("vertices.npy"), "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, {"descr": "<f4", "fortran_order": False, "shape": shape})
                for vertices in rows:
                    member.write(vertices.astype("<f4").tobytes())


def encode(output: Output) -> Files:
    mesh = one_uv_set(output.mesh)
    arrays = {"vertices": mesh.vertices, "faces": mesh.faces.astype(np.int32)}
    if mesh.uvs is not None:
        arrays["uvs"] = mesh.uvs[mesh.fans[0]].astype(np.float32)
    if mesh.colours is not None:
        arrays["colours"] = mesh.colours.astype(np.float32)
    content = io.BytesIO()
    write_npz(content, None, **arrays)
    return {output.name: content.getvalue()}
