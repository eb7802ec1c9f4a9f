"""The coarse proxy mesh, by Poisson-disk sampling and vertex clustering.

Evenly spaced vertices of the garment are sampled, and joined wherever their Voronoi cells meet. That needs no UVs and
no manifold, and gives the even triangles that contact needs, where decimation gives slivers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.backend.jit import kernel
from lobofit.constants.mesh import Coarsening
from lobofit.mesh import topology
from lobofit.mesh.delaunay import flip_to_delaunay
from lobofit.mesh.sheet import Sheet


@dataclass(frozen=True, eq=False)
class Proxy:
    """A fine mesh of V vertices, a coarse one of C, and the maps between them."""

    fine: Sheet
    coarse: Sheet
    samples: Array  # (C,) the fine index of each coarse vertex
    clusters: Array  # (V,) the coarse vertex nearest to each fine one
    spacing: float  # metres between coarse vertices, where the sizing field is 1

    @property
    def restriction(self) -> sparse.csr_array:
        """(C, V) the matrix that gives the area-weighted mean of fine values over each cluster."""
        weights = self.fine.areas / self.coarse.areas[self.clusters]
        return sparse.csr_array((weights, (self.clusters, np.arange(len(self.fine)))))


def build_proxy(fine: Sheet, spacing: float) -> Proxy:
    """Coarsen a sheet, to vertices about `spacing` metres apart times its sizing field."""
    # Boundary vertices go first, so that hems and cuffs keep their line. The sweep is by position, not by file order.
    interior = ~np.isin(np.arange(len(fine)), fine.border)
    order = np.lexsort((fine.vertices @ Coarsening.SWEEP_DIRECTION, interior))
    # The Delaunay mesh does not depend on how the user's polygons were triangulated.
    delaunay = replace(fine, faces=flip_to_delaunay(fine.vertices, fine.faces))
    nearest_samples = _poisson_disk_clusters(
        delaunay.distances.indptr.astype(np.int64),
        delaunay.distances.indices.astype(np.int64),
        delaunay.distances.data,
        np.ascontiguousarray(fine.vertices),
        np.ones(len(fine)) if fine.scales is None else fine.scales,
        order,
        Coarsening.CHORD_RATIO * spacing,
        Coarsening.MAX_DETOUR,
        Coarsening.QUEUE_PER_VERTEX * len(fine),
    )
    samples, clusters = np.unique(nearest_samples, return_inverse=True)
    vertices = fine.vertices[samples]

    # A fine face whose corners are in three clusters gives a coarse face. Duplicates and slivers are dropped.
    faces = clusters[delaunay.faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(1)]
    faces = faces[np.unique(np.sort(faces), axis=0, return_index=True)[1]]
    corners = vertices[faces]
    longest = norm(corners - np.roll(corners, 1, axis=1)).max(1, initial=0)
    faces = faces[topology.face_areas(vertices, faces) > Coarsening.MIN_FACE_AREA * longest**2]

    # Adjacent clusters that no coarse face joins, as along a thin strap, are linked.
    to_key = [len(samples), 1]
    pairs = clusters[np.vstack([delaunay.edges, fine.links])]
    pairs = np.column_stack(np.divmod(np.unique(np.sort(pairs) @ to_key), len(samples)))
    edge_keys = np.sort(topology.edges(topology.sides(faces))) @ to_key
    links = pairs[(pairs[:, 0] != pairs[:, 1]) & ~np.isin(pairs @ to_key, edge_keys)]

    scales = None if fine.scales is None else fine.scales[samples]
    coarse = Sheet(vertices, faces, np.bincount(clusters, fine.areas), links, scales)
    return Proxy(fine, coarse, samples, clusters, spacing)


@kernel("i8[::1](i8[::1], i8[::1], f8[::1], f8[:,::1], f8[::1], i8[::1], f8, f8, i8)")
def _poisson_disk_clusters(
    starts: Array,
    neighbours: Array,
    lengths: Array,
    points: Array,
    scales: Array,
    order: Array,
    radius: float,
    max_detour: float,
    queue_size: int,
) -> Array:
    """(V,) each vertex's nearest sample. In `order`, a vertex becomes a sample unless one is within `radius` metres.

    The first three arguments are the edge graph in CSR form. Distance is max(chord, shortest path / max_detour), in
    units of the sizing field. On smooth cloth that is the chord, which does not depend on the triangulation. The path
    keeps the two sides of a fold apart.
    """
    count = len(order)
    nearest_samples = np.full(count, -1)
    distances = np.full(count, radius)
    queue = np.empty(queue_size, np.int64)
    paths = np.full(count, max_detour * radius)
    path_scale = 1 / max_detour
    for seed in order:
        if nearest_samples[seed] >= 0:
            continue
        # Shortest paths from the seed, up to max_detour · radius, by a label-correcting search.
        queue[0] = seed
        paths[seed] = 0.0
        head = 0
        tail = 1
        while head < tail:
            vertex = queue[head]
            head += 1
            for k in range(starts[vertex], starts[vertex + 1]):
                path = paths[vertex] + lengths[k]
                if path < paths[neighbours[k]] and tail < len(queue):
                    paths[neighbours[k]] = path
                    queue[tail] = neighbours[k]
                    tail += 1
        for vertex in queue[:tail]:
            chord = 2 * np.sqrt(((points[vertex] - points[seed]) ** 2).sum()) / (scales[vertex] + scales[seed])
            distance = max(chord, paths[vertex] * path_scale)
            if distance < distances[vertex]:
                nearest_samples[vertex] = seed
                distances[vertex] = distance
        paths[queue[:tail]] = max_detour * radius
    return nearest_samples
