"""Welding, cleaning and orienting meshes. A garment is solved on a repaired copy, which the user's vertices follow."""

from dataclasses import dataclass

import igl
import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, dot, norm, per_topology
from lobofit.constants.mesh import Repair
from lobofit.errors import InputError
from lobofit.mesh import topology


@dataclass(frozen=True, eq=False)
class WorkingCopy:
    """A repaired mesh, and its maps to and from the user's mesh of V vertices.

    Its seams are welded, and it has no unreferenced vertices and no duplicate or degenerate faces.
    """

    vertices: Array  # (W, 3)
    faces: Array  # (G, 3)
    originals: Array  # (W,) the user's index of each vertex
    index: Array  # (V,) the copy's index of each of the user's vertices, or of the nearest one if it is unused
    unused: Array  # (V,) true for the user's vertices that no remaining face refers to
    face_origins: Array  # (G,) the user's index of each face


def weld(vertices: Array, tolerance: float) -> Array:
    """(V,) the lowest index in each vertex's group, where vertices within `tolerance` are grouped transitively."""
    # Exact duplicates are merged first: thousands in one spot would make millions of pairs.
    packed = np.ascontiguousarray(vertices + 0.0).view("V24").ravel()  # adding 0.0 turns -0.0 into 0.0
    _, distinct, to_distinct = np.unique(packed, return_index=True, return_inverse=True)
    pairs = cKDTree(vertices[distinct], balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    group = topology.components(pairs, len(distinct))[to_distinct]
    return np.unique(group, return_index=True)[1][group]


def _distinct_faces(faces: Array) -> Array:
    """Ascending indices of the faces that have three different vertices. Of duplicates, only the first is listed."""
    ordered = np.sort(faces)
    first = np.unique(np.ascontiguousarray(ordered, np.int64).view("V24").ravel(), return_index=True)[1]
    return np.sort(first[(np.diff(ordered[first]) > 0).all(1)])


def _misoriented_faces(faces: Array) -> Array:
    """(F,) true for the faces to flip so that neighbours agree. Each patch keeps the orientation of its majority."""
    half_edge_keys = np.sort(faces.ravel() * (faces.max() + 1) + np.roll(faces, 1, axis=1).ravel())
    if np.diff(half_edge_keys).all():  # no half-edge occurs twice, so neighbours agree already
        return np.zeros(len(faces), bool)
    oriented, patch = igl.bfs_orient(np.ascontiguousarray(faces, np.int64))
    patch = patch.ravel()
    flipped = (oriented != faces).any(1)
    mostly_flipped = np.bincount(patch, flipped) > np.bincount(patch) / 2
    return flipped ^ mostly_flipped[patch]


def _flip(faces: Array, mask: Array) -> Array:
    return np.where(mask[:, None], faces[:, ::-1], faces)


def working_copy(vertices: Array, faces: Array, orient: bool = True) -> WorkingCopy:
    """Repair a mesh of (V, 3) vertices in metres and (F, 3) faces. With `orient`, make its orientation consistent."""
    welded = weld(vertices, Repair.WELD_DISTANCE)
    face_origins = _distinct_faces(welded[faces])
    face_origins = face_origins[topology.face_areas(vertices, welded[faces[face_origins]]) > Repair.DEGENERATE_AREA]
    if not len(face_origins):
        raise InputError("all of its faces have no area. Check its units, or export it again.")
    originals, new_faces = topology.submesh(welded[faces[face_origins]])
    index = np.searchsorted(originals, welded).clip(max=len(originals) - 1)
    unused = originals[index] != welded
    if unused.any():
        index[unused] = cKDTree(vertices[originals]).query(vertices[unused])[1]
    if orient:
        new_faces = _flip(new_faces, _misoriented_faces(new_faces))
    return WorkingCopy(vertices[originals], new_faces, originals, index, unused, face_origins)


@per_topology
def _oriented_shells(welded_faces: Array) -> tuple[Array, Array]:
    """The (G, 3) distinct faces, consistently oriented, and the (G,) label of the connected shell that each is in."""
    faces = welded_faces[_distinct_faces(welded_faces)]
    if not len(faces):
        raise InputError("all of its faces have no area. Export it again.")
    faces = _flip(faces, _misoriented_faces(faces))
    return faces, topology.shells(faces, faces.max() + 1)[faces[:, 0]]


@per_topology
def _doubled(faces: Array) -> Array:
    """(F,) true for the faces that have the same three vertices as another."""
    keys = np.ascontiguousarray(np.sort(faces), np.int64).view("V24").ravel()
    _, groups, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[groups] > 1


def _without_walls(vertices: Array, faces: Array) -> Array:
    """Less the doubled faces that are inside the rest: the lids with which two closed parts of a body meet."""
    walls = _doubled(faces).copy()
    if walls.any() and not walls.all():
        others = np.ascontiguousarray(faces[~walls], np.int64)
        centroids = vertices[faces[walls]].mean(1)
        winding = igl.fast_winding_number(np.ascontiguousarray(vertices, float), others, centroids)
        walls[walls] = np.abs(winding) > Repair.ENCLOSED
        return faces[~walls]
    return faces


def outward_faces(vertices: Array, faces: Array) -> Array:
    """(G, 3) a body's faces, welded, without duplicates, and with their normals pointing outwards.

    A shell is flipped if its signed volume Σ (a - o)·((b - a) × (c - a)) / 6 is negative. The origin o is the shell's
    area centroid, since the volume of an open shell depends on it.
    """
    welded = weld(vertices, Repair.BODY_WELD_DISTANCE * np.ptp(vertices, axis=0).max())
    faces, shell = _oriented_shells(_without_walls(vertices, welded[faces]))
    a, b, c = vertices[faces.T]
    normals = np.cross(b - a, c - a)
    areas = norm(normals) / 2 + 1e-30
    shell_areas = np.bincount(shell, areas)[shell]
    moments = np.column_stack([np.bincount(shell, areas * coordinate)[shell] for coordinate in (a + b + c).T / 3])
    centroids = moments / shell_areas[:, None]
    volumes = dot(a - centroids, normals) / 6
    shell_volumes = np.bincount(shell, volumes)[shell]
    # A flat shell has no inside of its own, so it follows the sign of the whole body's volume.
    has_inside = np.abs(shell_volumes) > Repair.FLAT_VOLUME * shell_areas**1.5
    return _flip(faces, np.where(has_inside, shell_volumes, volumes.sum()) < 0)


def defects(vertices: Array, faces: Array) -> dict[str, int]:
    """Count the defects that `working_copy` repairs, and the non-manifold edges, which it leaves."""
    copy = working_copy(vertices, faces, orient=False)
    edges = np.sort(topology.half_edge_corners(copy.faces)[:, :2])
    return {
        "split seam vertices": int((~copy.unused).sum() - len(copy.vertices)),
        "unused vertices": int(copy.unused.sum()),
        "doubled or zero-area faces": len(faces) - len(copy.faces),
        "flipped faces": int(_misoriented_faces(copy.faces).sum()),
        "non-manifold edges": int((np.unique(edges, axis=0, return_counts=True)[1] > 2).sum()),
    }
