"""Mending meshes. A garment is mended on a working copy, and the user's own vertices follow it."""

from dataclasses import dataclass

import igl
import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, dot, norm, per_topology
from lobofit.errors import InputError
from lobofit.mesh import topology

WELD = 1e-4  # vertices nearer than this are one


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """Seams welded; no unused vertices; no doubled or collapsed faces; neighbours wound alike."""

    vertices: Array  # (W, 3)
    faces: Array  # (G, 3)
    originals: Array  # (W,) the user's vertex that each of ours is
    index: Array  # (V,) ours for each of the user's; for an unused one, the nearest
    unused: Array  # (V,)
    face_origins: Array  # (G,) the user's face that each of ours is


def weld(vertices: Array, tolerance: float) -> Array:
    """(V,) the first vertex at each vertex's place."""
    # Exact twins go first: thousands in one spot would make millions of pairs.
    packed = np.ascontiguousarray(vertices + 0.0).view("V24").ravel()
    _, distinct, twin = np.unique(packed, return_index=True, return_inverse=True)
    pairs = cKDTree(vertices[distinct], balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    group = topology.components(pairs, len(distinct))[twin]
    return np.unique(group, return_index=True, return_inverse=False)[1][group]


def sound_faces(faces: Array) -> Array:
    """Indices of the faces with three different corners, each face once."""
    ordered = np.sort(faces)
    first = np.unique(np.ascontiguousarray(ordered, np.int64).view("V24").ravel(), return_index=True)[1]
    return np.sort(first[(np.diff(ordered[first]) > 0).all(1)])


def wound_alike(faces: Array) -> Array:
    """(F,) true for the faces to flip, so that neighbours agree and most of each patch stays as it is."""
    sides = np.sort(faces.ravel() * (faces.max() + 1) + np.roll(faces, 1, axis=1).ravel())
    if np.diff(sides).all():
        return np.zeros(len(faces), bool)
    turned, patch = igl.bfs_orient(np.ascontiguousarray(faces, np.int64))
    flipped = (turned != faces).any(1)
    return flipped ^ (np.bincount(patch.ravel(), flipped) > np.bincount(patch.ravel()) / 2)[patch.ravel()]


def _flip(faces: Array, chosen: Array) -> Array:
    return np.where(chosen[:, None], faces[:, ::-1], faces)


def working_copy(vertices: Array, faces: Array, orient: bool = True) -> WorkingCopy:
    first = weld(vertices, WELD)
    kept = sound_faces(first[faces])
    kept = kept[topology.face_areas(vertices, first[faces[kept]]) > 1e-14]
    if not len(kept):
        raise InputError("all of its faces have no area. Check its units, or export it again.")
    originals, mended = topology.submesh(first[faces[kept]])
    index = np.searchsorted(originals, first).clip(max=len(originals) - 1)
    unused = originals[index] != first
    if unused.any():
        index[unused] = cKDTree(vertices[originals]).query(vertices[unused])[1]
    mended = _flip(mended, wound_alike(mended)) if orient else mended
    return WorkingCopy(vertices[originals], mended, originals, index, unused, kept)


@per_topology
def _shells(welded: Array) -> tuple[Array, Array]:
    """The sound faces, wound alike, and the shell that each is in."""
    if not len(kept := sound_faces(welded)):
        raise InputError("all of its faces have no area. Export it again.")
    faces = _flip(welded[kept], wound_alike(welded[kept]))
    return faces, topology.shells(faces, faces.max() + 1)[faces[:, 0]]


def outward_faces(vertices: Array, faces: Array) -> Array:
    """A body's faces, welded, each once, and all facing out."""
    faces, shell = _shells(weld(vertices, 1e-6 * np.ptp(vertices, axis=0).max())[faces])
    a, b, c = vertices[faces.T]
    areas = norm(np.cross(b - a, c - a)) / 2 + 1e-30
    total = np.bincount(shell, areas)[shell]
    middle = (
        np.column_stack([np.bincount(shell, areas * column)[shell] for column in (a + b + c).T / 3]) / total[:, None]
    )
    slices = dot(a - middle, np.cross(b - a, c - a)) / 6
    volume = np.bincount(shell, slices)[shell]
    # A flat piece has no inside of its own, so it goes with the rest of the body.
    return _flip(faces, np.where(np.abs(volume) > 0.015 * total**1.5, volume, slices.sum()) < 0)


def defects(vertices: Array, faces: Array) -> dict[str, int]:
    """What the working copy mends or bears with, counted."""
    copy = working_copy(vertices, faces, orient=False)
    sides = np.sort(np.stack([copy.faces, np.roll(copy.faces, 1, axis=1)], axis=2).reshape(-1, 2))
    return {
        "split seam vertices": int((~copy.unused).sum() - len(copy.vertices)),
        "unused vertices": int(copy.unused.sum()),
        "doubled or zero-area faces": len(faces) - len(copy.faces),
        "flipped faces": int(wound_alike(copy.faces).sum()),
        "non-manifold edges": int((np.unique(sides, axis=0, return_counts=True)[1] > 2).sum()),
    }
