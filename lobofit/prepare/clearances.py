"""Whether moving the nodes of a tessellated outfit crosses, sinks or ridges it, closes a lining or opens a seam."""

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, blend, cross, dot, norm, unit
from lobofit.collision.exact import crossings, self_crossings
from lobofit.collision.solid import Solid
from lobofit.collision.surface import Hits, Surface, barycentric
from lobofit.constants.garment import Sewing
from lobofit.constants.mesh import Repair, Subdividing
from lobofit.mesh import topology
from lobofit.mesh.curving import CurvedMesh
from lobofit.mesh.tessellation import distinct_rows
from lobofit.prepare.ties import Ties, join


class Clearances:
    """The gaps of (N, 3) `flat` nodes, whose (T, 3) triangles lie in the (T,) `parents` among a mesh's faces."""

    def __init__(self, mesh: CurvedMesh, flat: Array, triangles: Array, parents: Array, body: Solid | None) -> None:
        self.flat = flat
        self.triangles = triangles
        self.parents = parents
        self._body = body
        self._twins = distinct_rows(np.sort(mesh.faces))[1]
        pairs, self._cut_by_body = self.crossed(mesh.vertices, mesh.faces)
        self._old_pairs = self._pair_keys(pairs)
        self._seams = _seams(flat, triangles)
        self._linings = _linings(flat, triangles)
        self._hinges = topology.hinges(topology.sides(triangles))
        self._max_turns = _turns(flat, self._hinges) + Subdividing.MAX_RIDGE

        # A node may take a share of its face's least gap to the skin. One that is sunk may be as deep as that face.
        gaps = body.signed_distances(flat)[0] if body else np.zeros(len(flat))
        face_gaps = np.full(len(mesh.faces), np.inf)
        np.minimum.at(face_gaps, parents, gaps[triangles].min(1))
        least = np.full(len(flat), np.inf)
        np.minimum.at(least, triangles, face_gaps[parents, None])
        self._min_gaps = np.where(gaps > 0, Subdividing.KEPT_GAP * least.clip(0), least) - Subdividing.GAP_TOLERANCE

    def _pair_keys(self, face_pairs: Array) -> Array:
        return np.sort(self._twins[face_pairs]) @ [len(self._twins), 1]

    def crossed(self, positions: Array, triangles: Array) -> tuple[Array, Array]:
        """The (K, 2) pairs of triangles that cross, and a (T,) mask of those that cross the body."""
        firsts, copy_of = distinct_rows(np.sort(triangles))
        sound = firsts[topology.face_areas(positions, triangles[firsts]) > Repair.DEGENERATE_AREA]
        on_body = np.zeros(len(firsts), bool)
        if self._body and len(sound):
            pairs = crossings(positions, triangles[sound], self._body.vertices, self._body.faces)
            on_body[copy_of[sound[pairs[:, 0]]]] = True
        return sound[self_crossings(positions, triangles[sound])], on_body[copy_of]

    def faults(self, positions: Array, moved: Array) -> tuple[Array, Array]:
        """The triangles that are worse for the move of some nodes, and those near the nodes that cross anything."""
        has_moved = np.asarray(np.isin(self.triangles, moved).any(1))
        near = near_triangles(positions, self.triangles, has_moved)
        pairs, on_body = self.crossed(positions, self.triangles[near])
        pairs = near[pairs]
        on_body = near[on_body]
        new_pairs = pairs[~np.isin(self._pair_keys(self.parents[pairs]), self._old_pairs)]
        new_on_body = on_body[~self._cut_by_body[self.parents[on_body]]]

        opening = norm(self._seams.offsets(positions)) - norm(self._seams.offsets(self.flat))
        kept_gaps = norm(self._linings.offsets(positions)) / norm(self._linings.offsets(self.flat))
        opened = self._seams.where(opening > Subdividing.SEAM_SLACK)
        closed = self._linings.where(kept_gaps < Subdividing.KEPT_GAP)
        is_faulty = np.zeros(len(positions), bool)
        if self._body:
            is_faulty[moved] = self._body.signed_distances(positions[moved])[0] < self._min_gaps[moved]
        is_faulty[join([opened, closed]).pairs()] = True
        is_faulty[self._hinges[_turns(positions, self._hinges) > self._max_turns, :2]] = True
        faults = [new_pairs.ravel(), new_on_body, np.flatnonzero(is_faulty[self.triangles].any(1))]
        return np.concatenate(faults), np.union1d(pairs, on_body)


def near_triangles(positions: Array, triangles: Array, chosen: Array) -> Array:
    """Indices of the triangles whose bounding spheres may touch those of a (T,) mask."""
    corners = positions[triangles]
    centres = corners.mean(1)
    radii = norm(corners - centres[:, None]).max(1)
    reaches = radii + radii[chosen].max(initial=0)
    distances = cKDTree(centres[chosen]).query(centres, distance_upper_bound=reaches.max())[0]
    return np.flatnonzero(distances <= reaches)


def _turns(vertices: Array, hinges: Array) -> Array:
    """(H,) the unsigned angle between the two faces of each hinge, in radians. It is 0 if they are flat."""
    start, end, *tips = vertices[hinges.T]
    wings = unit(cross(end - start, tips - start))
    return np.arccos(-dot(*wings).clip(-1, 1))


def _seams(vertices: Array, faces: Array) -> Ties:
    """From each vertex of a border to the faces that it meets, including its own."""
    border = np.unique(topology.boundary_edges(topology.sides(faces)))
    count = min(Subdividing.SEAM_NEIGHBOURS, len(faces))
    corners = faces[cKDTree(vertices[faces].mean(1)).query(vertices[border], count)[1].ravel()]
    border = border.repeat(count)
    shares = barycentric(vertices[border], vertices[corners])
    return Ties(border, corners, shares).where(
        norm(vertices[border] - blend(vertices, corners, shares)) < Sewing.SEAM_GAP
    )


def _linings(vertices: Array, faces: Array) -> Ties:
    """From each vertex to the cloth that lies close over it or under it."""
    surface = Surface(vertices, faces)
    normals = np.zeros_like(vertices)
    normals[faces] = surface.normals[:, None]
    ties = []
    for directions in (normals, -normals):
        hits = surface.cast(vertices + Repair.WELD_DISTANCE * directions, directions, Subdividing.LINING_GAP)
        found = np.flatnonzero((hits.faces >= 0) & directions.any(1))
        hits = Hits(hits.faces[found], hits.points[found], hits.distances[found])
        ties.append(Ties(found, faces[hits.faces], surface.barycentrics(hits)))
    linings = join(ties)
    return linings.where(norm(linings.offsets(vertices)) > Repair.WELD_DISTANCE)
