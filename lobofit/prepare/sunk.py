"""Faces that their maker sank into the body: the lids that close a waist, a neck or a cuff.

They pass through the body by design, and no push can free them. So they are left out of the solve, and follow it.
Cloth that an elbow pokes through, or that is buried in a crease, is not sunk: it is near the skin, and can come out.
"""

from itertools import pairwise

import igl
import numpy as np

from lobofit.backend.arrays import Array, dot, norm, unit
from lobofit.collision.exact import crossings
from lobofit.collision.solid import Solid
from lobofit.constants.garment import Sunk
from lobofit.mesh.topology import boundary_edges, components, face_normals, sides
from lobofit.model.roles import CHAINS
from lobofit.model.space import along_segments
from lobofit.prepare.body import Body


def find_sunk(vertices: Array, faces: Array, body: Body) -> Array:
    """(F,) true for the faces that cut through the core of a limb or the trunk, and for the rest of their lids.

    Every test looks to both sides of a face, since a body of several parts has lids too, on which a garment's may lie.
    """
    normals = face_normals(vertices, faces)
    owners, points = _samples(vertices[faces])
    for height in (Sunk.PROBE, -Sunk.PROBE):
        inside = body.solid.contains(points + height * normals[owners])
        owners = owners[inside]
        points = points[inside]
    seeds = owners[cuts_core(points, normals[owners], body)]
    if not len(seeds):
        return np.zeros(len(faces), bool)

    # A lid is shallow near its rim. It goes on for as long as it is flat, and buried or at an angle to the skin.
    in_lid = _entering(vertices, faces, normals, body.solid)
    in_lid[owners] = True
    neighbours = igl.triangle_triangle_adjacency(faces)[0]
    pairs = np.column_stack([np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]])
    pairs = pairs[in_lid[pairs].all(1) & (dot(*normals[pairs.T]) > Sunk.FLAT_COSINE)]
    patches = components(pairs, len(faces))

    # A flange whose free edge is in the core has a hole there, which can be widened to let the limb through.
    bordering, side = np.nonzero((neighbours < 0) & np.isin(patches, patches[seeds])[:, None])
    midpoints = (vertices[faces[bordering, side]] + vertices[faces[bordering, (side + 1) % 3]]) / 2
    free = np.isin(faces[bordering, side], boundary_edges(sides(faces))) & body.solid.contains(midpoints)
    holed = bordering[free & cuts_core(midpoints, normals[bordering], body)]
    sunk = np.isin(patches, np.setdiff1d(patches[seeds], patches[holed]))
    return sunk & ~sunk.all()  # with no rim, there would be nothing to follow


def _samples(triangles: Array) -> tuple[Array, Array]:
    """Each sample's face, and its (N, 3) point: the centroids of the n² parts into which a triangle is cut."""
    longest = norm(triangles - np.roll(triangles, 1, 1)).max(1)
    cuts = np.ceil(longest / Sunk.SAMPLE_SPACING).clip(1, Sunk.MAX_CUTS).astype(int)
    owners: list[Array] = []
    points: list[Array] = []
    for n in np.unique(cuts):
        upright = [(a + 1 / 3, b + 1 / 3) for a in range(n) for b in range(n - a)]
        inverted = [(a + 2 / 3, b + 2 / 3) for a in range(n) for b in range(n - a - 1)]
        barycentrics = np.array([(a, b, n - a - b) for a, b in upright + inverted]) / n
        owners.append(np.flatnonzero(cuts == n).repeat(len(barycentrics)))
        points.append((barycentrics @ triangles[cuts == n]).reshape(-1, 3))
    return np.concatenate(owners), np.vstack(points)


def cuts_core(points: Array, normals: Array, body: Body) -> Array:
    """(N,) true where a point's probes are both well short of the skin, along rays from the nearest bone.

    Its face must also be across that bone, as a lid is, or in a foot, as an insole is.
    """
    skeleton = body.skeleton
    bones = [bone for chain in CHAINS for bone in pairwise(role for role in chain if role in skeleton.roles)]
    heads, tails = np.array([[skeleton.at(role) for role in bone] for bone in bones]).swapaxes(0, 1)
    fractions, distances = along_segments(points, heads, tails)
    nearest = distances.argmin(1)
    along = fractions[np.arange(len(points)), nearest].clip(0, 1)
    origins = heads[nearest] + along[:, None] * (tails - heads)[nearest]
    directions = unit(points - origins)
    in_foot = np.array([head.endswith("Foot") for head, _ in bones])[nearest]
    in_core = in_foot | (np.abs(dot(normals, unit(tails - heads)[nearest])) > Sunk.ALONG_COSINE)
    for height in (Sunk.PROBE, -Sunk.PROBE):
        exits = body.solid.shells.cast(origins + height * normals, directions)
        in_core &= norm(points - origins) < Sunk.CORE * exits.distances
    return in_core


def _entering(vertices: Array, faces: Array, normals: Array, solid: Solid) -> Array:
    """(F,) true for the faces that reach into the body at an angle to its skin."""
    entering = np.asarray(solid.contains(vertices)[faces].any(1))
    entering[crossings(vertices, faces, solid.vertices, solid.faces)[:, 0]] = True
    skin = solid.skin.nearest(vertices[faces[entering]].mean(1))
    entering[entering] = np.abs(dot(normals[entering], solid.skin.normals[skin.faces])) < Sunk.ALONG_COSINE
    return entering
