"""A joints file, and weights, for a body that is only a mesh."""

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

# IFGR matches skeletons by the order of their 15 joints. These are their parents.
_IFGR = dict(Hips=-1, Spine=0, Neck=1, LeftArm=1, LeftForeArm=3, LeftHand=4, RightArm=1, RightHand=8, RightForeArm=6)
_IFGR |= dict(LeftUpLeg=0, LeftLeg=9, LeftFoot=10, RightUpLeg=0, RightLeg=12, RightFoot=13)


def names_beside(mesh: PurePath) -> tuple[list[str], list[str]]:
    """What the joints and weights files that go with a mesh may be called: ours, or IFGR's."""
    return [f"{mesh.stem}.joints.json", "skeleton.obj"], ["skin.txt"] * (mesh.stem == "avatar")


def beside(mesh: Path) -> tuple[Path | None, Path | None]:
    joints, weights = (next(filter(Path.is_file, map(mesh.with_name, names)), None) for names in names_beside(mesh))
    return joints, weights


def read_joints(path: Path) -> Skeleton:
    with parsing(path):
        skeleton = _from_lines(path) if path.suffix.lower() == ".obj" else _from_json(path)
    with reading(path):
        return _with_implied_parents(skeleton) if (skeleton.parents < 0).all() else skeleton


def _from_lines(path: Path) -> Skeleton:
    """Vertices joined by `l` lines. The first is the root."""
    found = Statements(obj_text(path))
    joints, points = found.numbers(b"v", 0, 3), found.indices(b"l", 0)
    within_limit(len(joints), "joints")
    ends = np.cumsum([len(line) for line in found.rows[b"l"]], dtype=int) - 1
    bones = np.delete(np.column_stack([points, np.roll(points, -1)]), ends, axis=0)
    if not len(bones):
        raise InputError("it has no bones. Join the joints with `l` lines.")
    parents = sparse.csgraph.breadth_first_order(graph(bones, len(joints)), 0)[1].clip(-1).astype(int)
    names = (
        tuple(_IFGR) if parents.tolist() == list(_IFGR.values()) else tuple(f"joint {k}" for k in range(len(joints)))
    )
    return Skeleton(names, parents, affine(np.eye(3), joints))


def _is_number(value: object) -> bool:
    return bool(re.fullmatch(NUMBER, str(value).strip()))


def _from_json(path: Path) -> Skeleton:
    """Each name has [x, y, z], or {"position": [x, y, z], "parent": name}."""
    try:
        entries = json.loads(decode(read_bytes(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON, at line {error.lineno}, column {error.colno}: {error.msg}.") from None
    within_limit(len(entries), "joints")
    entries = {name: entry if isinstance(entry, dict) else {"position": entry} for name, entry in entries.items()}
    names = tuple(entries)
    for name, entry in entries.items():
        if np.shape(position := entry.get("position")) != (3,) or not all(map(_is_number, position)):
            raise InputError(f"{name} is at {position!r:.60}. Give it three numbers: [x, y, z].")
        if entry.get("parent") and entry["parent"] not in names:
            raise InputError(f"the parent of {name} is {entry['parent']!r:.60}, which is not one of its joints.")
    joints = np.array([entry["position"] for entry in entries.values()], float).reshape(len(names), 3)
    parents = np.array([names.index(e["parent"]) if e.get("parent") else -1 for e in entries.values()], int)
    return Skeleton(names, parents, affine(np.eye(3), joints))


def _with_implied_parents(skeleton: Skeleton) -> Skeleton:
    """For joints that were given with no hierarchy: chain them by the roles that their names imply."""
    names = skeleton.names
    roles = by_name(skeleton, np.ones(len(names), bool)) | {role: names.index(role) for role in SPINE if role in names}
    trunk, *limbs = ([roles[role] for role in chain if role in roles] for chain in CHAINS)
    chest = [roles[role] for role in ("Hips", *SPINE) if role in roles][-1:]
    parents = skeleton.parents.copy()
    for chain, root in zip([trunk, *limbs], [[], chest, chest, trunk[:1], trunk[:1]], strict=True):
        parents[(root + chain)[1:]] = (root + chain)[:-1]
    return replace(skeleton, parents=parents)


def read_weights(path: Path, vertices: int, joints: int) -> sparse.csr_array:
    """A table of joints by vertices, or of vertices by joints."""
    with parsing(path):
        table = _table(decode(read_bytes(path)))
        if sorted(table.shape) != sorted((vertices, joints)):
            raise InputError(f"it has {table.shape} weights, for {joints} joints and {vertices} vertices. Check both.")
        return sparse.csr_array(table if len(table) == vertices else table.T)


def _table(text: str) -> Array:
    """Between spaces, commas or semicolons. With semicolons or tabs, a comma is the decimal mark."""
    text = re.sub(r'#.*|"|^sep=.', "", text)
    text = text.replace(",", "." if ";" in text or re.search(r"\d\t+\d", text) else " ").replace(";", " ")
    rows: list[Array] = []
    for number, line in enumerate(text.splitlines(), 1):
        if not (words := line.split()):
            continue
        try:
            rows.append(np.array(words, float))
        except ValueError:
            rows.append(np.array([float(word) if _is_number(word) else np.nan for word in words]))
        if len(bad := np.flatnonzero(~np.isfinite(rows[-1]))):
            raise InputError(f"line {number} has {words[bad[0]]!r:.40}, which is not a weight. Give only numbers.")
        if len(words) != len(rows[0]):
            raise InputError(
                f"line {number} has {len(words):,} weights, and the first has {len(rows[0]):,}. Fill both."
            )
    return np.array(rows, ndmin=2)
