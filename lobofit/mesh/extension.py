"""Carrying values from a working copy to all of the user's vertices, some of which are in none of its faces."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, norm
from lobofit.constants.mesh import Repair
from lobofit.mesh import topology
from lobofit.mesh.factor import Factor
from lobofit.mesh.repair import WorkingCopy, weld


class Extension(NamedTuple):
    """The harmonic extension u of values f on a copy's W vertices to K followers: `system` u = `coupling` f."""

    followers: Array  # (K,) the user's index of each. Those that coincide are one.
    slots: Array  # (N,) each of the user's vertices among the W and then the K
    system: sparse.csr_array  # (K, K)
    coupling: sparse.csr_array  # (K, W)

    @classmethod
    def of(cls, copy: WorkingCopy, points: Array, faces: Array) -> "Extension":
        """From the user's (N, 3) points and (F, 3) faces.

        A follower is joined to its neighbours in those faces, and to the nearest vertex of the copy. Each of those
        edges conducts as the inverse of its length. So a lid spans its rim, and an insole stays over its sole.
        """
        count = len(copy.vertices)
        unused = np.flatnonzero(copy.unused)
        firsts, groups = np.unique(weld(points[unused], Repair.WELD_DISTANCE), return_inverse=True)
        followers = unused[firsts]
        slots = copy.index.copy()
        slots[unused] = count + groups

        sides = topology.half_edge_corners(slots[faces[copy.unused[faces].any(1)]])[:, :2]
        to_nearest = np.column_stack([slots[followers], copy.index[followers]])
        edges = np.unique(np.sort(np.vstack([sides, to_nearest])), axis=0)
        edges = edges[edges[:, 0] != edges[:, 1]]
        nodes = points[np.concatenate([copy.originals, followers])]
        conductances = 1 / (norm(np.subtract(*nodes[edges.T])) + Repair.WELD_DISTANCE)
        laplacian = sparse.csr_array(topology.graph_laplacian(topology.graph(edges, len(nodes), conductances)))[count:]
        return cls(followers, slots, laplacian[:, count:], -laplacian[:, :count])

    def __call__(self, values: Array) -> Array:
        """(N, D) from (W, D) values. Each follower's is a convex combination of them."""
        if len(self.followers):
            values = np.vstack([values, Factor(self.system)(self.coupling @ values)])
        return values[self.slots]
