"""The coarse mesh.

Evenly spaced vertices of the garment are kept, and joined wherever their territories meet. That needs no
UVs and no manifold, and gives the even triangles that contact needs, where decimation gives slivers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.backend.jit import kernel
from lobofit.mesh import topology
from lobofit.mesh.delaunay import flipped
from lobofit.mesh.sheet import Sheet

_STRAIGHT = 0.9  # of the spacing, since a straight line is about that share of a path along a mesh's edges
_DETOUR = 1.5  # times a straight line, past which such a path has gone round a fold


@kernel("i8[::1](i8[::1], i8[::1], f8[::1], f8[:,::1], f8[::1], i8[::1], f8)")
def spread(
    starts: Array, neighbours: Array, lengths: Array, points: Array, scales: Array, order: Array, spacing: float
) -> Array:
    """Keep each vertex in turn, unless a kept one is within `spacing`. Gives each vertex's nearest kept one.

    Distances are straight lines wherever the cloth is smooth, so they do not depend on how it was cut into triangles.
    """
    count = len(order)
    owners, nearest, queue = np.full(count, -1), np.full(count, spacing), np.empty(8 * count, np.int64)
    paths = np.full(count, _DETOUR * spacing)
    for seed in order:
        if owners[seed] >= 0:
            continue
        queue[0], paths[seed], head, tail = seed, 0.0, 0, 1
        while head < tail:
            here = queue[head]
            head += 1
            for k in range(starts[here], starts[here + 1]):
                if paths[here] + lengths[k] < paths[neighbours[k]] and tail < len(queue):
                    paths[neighbours[k]], queue[tail] = paths[here] + lengths[k], neighbours[k]
                    tail += 1
        for here in queue[:tail]:
            line = 2 * np.sqrt(((points[here] - points[seed]) ** 2).sum()) / (scales[here] + scales[seed])
            if max(line, paths[here] / _DETOUR) < nearest[here]:
                owners[here], nearest[here] = seed, max(line, paths[here] / _DETOUR)
        paths[queue[:tail]] = _DETOUR * spacing
    return owners


@dataclass(frozen=True, eq=False)
class Proxy:
    fine: Sheet
    coarse: Sheet
    samples: Array  # (C,) the fine vertex that each coarse one is
    clusters: Array  # (V,) the coarse vertex nearest to each fine one
    spacing: float

    @property
    def restriction(self) -> sparse.csr_array:
        """(C, V) the mean of fine values over each coarse vertex's territory."""
        shares = self.fine.areas / self.coarse.areas[self.clusters]
        return sparse.csr_array((shares, (self.clusters, np.arange(len(self.fine)))))


def build_proxy(fine: Sheet, spacing: float) -> Proxy:
    # Borders go first, so that hems and cuffs keep their line. The sweep is by position, not by file order.
    inner = ~np.isin(np.arange(len(fine)), fine.border)
    order = np.lexsort((fine.vertices @ [0.13, 1, 0.07], inner))
    even = replace(fine, faces=flipped(fine.vertices, fine.faces))  # the same, however its polygons were cut
    links, scales = even.distances, np.ones(len(fine)) if fine.scales is None else fine.scales
    graph = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
    owners = spread(*graph, np.ascontiguousarray(fine.vertices), scales, order, _STRAIGHT * spacing)
    kept, owners = np.unique(owners, return_inverse=True)
    faces = owners[even.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(1)]
    faces = faces[np.unique(np.sort(faces), axis=0, return_index=True)[1]]
    corners = fine.vertices[kept][faces]
    longest = norm(corners - np.roll(corners, 1, axis=1)).max(1, initial=0)
    faces = faces[topology.face_areas(fine.vertices[kept], faces) > 0.04 * longest**2]
    pairs = owners[np.vstack([even.edges, fine.links])]
    pairs = np.column_stack(np.divmod(np.unique(np.sort(pairs) @ [len(kept), 1]), len(kept)))
    meshed = np.sort(topology.edges(topology.sides(faces))) @ [len(kept), 1]
    loose = pairs[(pairs[:, 0] != pairs[:, 1]) & ~np.isin(pairs @ [len(kept), 1], meshed)]
    coarse = Sheet(
        fine.vertices[kept],
        faces,
        np.bincount(owners, fine.areas),
        loose,
        None if fine.scales is None else fine.scales[kept],
    )
    return Proxy(fine, coarse, kept, owners, spacing)
