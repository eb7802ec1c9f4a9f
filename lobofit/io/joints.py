"""Files of joints and of skin weights, which rig a body that is only a mesh."""

import json
import re
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing, reading
from lobofit.io.files import decode, read_bytes
from lobofit.io.obj import Statements, obj_text
from lobofit.mesh.topology import graph
from lobofit.model.avatar import Skeleton
from lobofit.model.fabric import NUMBER
from lobofit.model.limits import within_limit
from lobofit.model.roles import CHAINS, SPINE
from lobofit.model.space import affine
from lobofit.rig.names import by_name

# IFGR's skeletons have no names, and are matched by the order of their 15 joints: each one's role and parent.
_IFGR_PARENTS = dict(Hips=-1, Spine=0, Neck=1)
_IFGR_PARENTS |= dict(LeftArm=1, LeftForeArm=3, LeftHand=4, RightArm=1, RightHand=8, RightForeArm=6)
_IFGR_PARENTS |= dict(LeftUpLeg=0, LeftLeg=9, LeftFoot=10, RightUpLeg=0, RightLeg=12, RightFoot=13)


def rig_file_names(mesh: PurePath) -> tuple[list[str], list[str]]:
    """The names that a mesh's joints file and its weights file may have, by LoBoFit's convention or IFGR's."""
    return [f"{mesh.stem}.joints.json", "skeleton.obj"], ["skin.txt"] if mesh.stem == "avatar" else []


def find_rig_files(mesh: Path) -> tuple[Path | None, Path | None]:
    """The joints file and the weights file in a mesh's folder, or None for each that is absent."""
    joints, weights = (next(filter(Path.is_file, map(mesh.with_name, names)), None) for names in rig_file_names(mesh))
    return joints, weights


def read_joints(path: Path) -> Skeleton:
    """A skeleton in the file's coordinates, from JSON or an OBJ of lines."""
    with parsing(path):
        skeleton = _from_obj(path) if path.suffix.lower() == ".obj" else _from_json(path)
    with reading(path):
        return with_implied_parents(skeleton)


def _from_obj(path: Path) -> Skeleton:
    """The vertices are joints, and `l` polylines join them. The first vertex is the root."""
    statements = Statements(obj_text(path))
    joints = statements.numbers(b"v", 0, 3)
    points = statements.indices(b"l", 0)
    within_limit(len(joints), "joints")
    polyline_ends = np.cumsum([len(line) for line in statements.rows[b"l"]], dtype=int) - 1
    bones = np.delete(np.column_stack([points, np.roll(points, -1)]), polyline_ends, axis=0)
    if not len(bones):
        raise InputError("it has no bones. Join the joints with `l` lines.")
    parents = sparse.csgraph.breadth_first_order(graph(bones, len(joints)), 0)[1].clip(-1).astype(int)
    is_ifgr = parents.tolist() == list(_IFGR_PARENTS.values())
    names = tuple(_IFGR_PARENTS) if is_ifgr else tuple(f"joint {k}" for k in range(len(joints)))
    return Skeleton(names, parents, affine(np.eye(3), joints))


def _is_number(value: object) -> bool:
    return bool(re.fullmatch(NUMBER, str(value).strip()))


def _from_json(path: Path) -> Skeleton:
    """Each name maps to [x, y, z], or to {"position": [x, y, z], "parent": name}."""
    try:
        entries = json.loads(decode(read_bytes(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON, at line {error.lineno}, column {error.colno}: {error.msg}.") from None
    within_limit(len(entries), "joints")
    entries = {name: entry if isinstance(entry, dict) else {"position": entry} for name, entry in entries.items()}
    names = tuple(entries)
    for name, entry in entries.items():
        position = entry.get("position")
        if np.shape(position) != (3,) or not all(map(_is_number, position)):
            raise InputError(f"{name} is at {position!r:.60}. Give it three numbers: [x, y, z].")
        if entry.get("parent") and entry["parent"] not in names:
            raise InputError(f"the parent of {name} is {entry['parent']!r:.60}, which is not one of its joints.")
    joints = np.array([entry["position"] for entry in entries.values()], float).reshape(len(names), 3)
    parents = np.array([names.index(entry["parent"]) if entry.get("parent") else -1 for entry in entries.values()], int)
    return Skeleton(names, parents, affine(np.eye(3), joints))


def with_implied_parents(skeleton: Skeleton) -> Skeleton:
    """If the joints were given with no hierarchy, chain them by the roles that their names imply."""
    if (skeleton.parents >= 0).any():
        return skeleton
    names = skeleton.names
    roles = by_name(skeleton, np.ones(len(names), bool)) | {role: names.index(role) for role in SPINE if role in names}
    trunk, *limbs = ([roles[role] for role in chain if role in roles] for chain in CHAINS)
    chest = [roles[role] for role in ("Hips", *SPINE) if role in roles][-1:]
    parents = skeleton.parents.copy()
    for chain, root in zip([trunk, *limbs], [[], chest, chest, trunk[:1], trunk[:1]], strict=True):
        parents[(root + chain)[1:]] = (root + chain)[:-1]
    return replace(skeleton, parents=parents)


def read_weights(path: Path, vertices: int, joints: int) -> sparse.csr_array:
    """(V, J) skin weights, from a table of joints by vertices or of vertices by joints."""
    with parsing(path):
        table = _parse_table(decode(read_bytes(path)))
        if sorted(table.shape) != sorted((vertices, joints)):
            raise InputError(f"it has {table.shape} weights, for {joints} joints and {vertices} vertices. Check both.")
        return sparse.csr_array(table if len(table) == vertices else table.T)


def _parse_table(text: str) -> Array:
    """Numbers separated by spaces, commas or semicolons. With semicolons or tabs, a comma is the decimal mark."""
    text = re.sub(r'#.*|"|^sep=.', "", text)
    has_decimal_comma = ";" in text or re.search(r"\d\t+\d", text)
    text = text.replace(",", "." if has_decimal_comma else " ").replace(";", " ")
    rows: list[Array] = []
    for number, line in enumerate(text.splitlines(), 1):
        words = line.split()
        if not words:
            continue
        try:
            rows.append(np.array(words, float))
        except ValueError:
            rows.append(np.array([float(word) if _is_number(word) else np.nan for word in words]))
        invalid = np.flatnonzero(~np.isfinite(rows[-1]))
        if len(invalid):
            raise InputError(f"line {number} has {words[invalid[0]]!r:.40}, which is not a weight. Give only numbers.")
        if len(words) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(words):,} weights, and the first has {len(rows[0]):,}. Fill both."
            )
    return np.array(rows, ndmin=2)
