"""Edge flips towards the Delaunay triangulation, which depends on the vertices alone and has the fewest slivers."""

import numpy as np

from lobofit.backend.arrays import Array, cross, dot, norm, unit

_ROUNDS = 12
_FOLD = 0.0  # the cosine between the two new faces, under which a flip would fold them over each other


def flipped(vertices: Array, faces: Array) -> Array:
    """Borders, and edges that are not between just two faces wound alike, stay."""
    faces, count = faces.copy(), len(vertices)
    angles = _angles(vertices, faces).ravel()
    for _ in range(_ROUNDS if len(faces) else 0):
        sides = np.vstack([np.roll(faces, k, 1) for k in range(3)])
        keys = np.sort(sides[:, :2]) @ [count, 1]
        order = np.argsort(keys, kind="stable")
        edges, firsts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        one, other = (order[firsts[counts == 2] + k] for k in (0, 1))
        excess = angles[one] + angles[other] - np.pi
        one, other, excess = (part[excess > 1e-6] for part in (one, other, excess))
        (a, b, c), d = sides[one].T, sides[other, 2]
        p, q, r, s = vertices[[a, b, c, d]]
        across = np.minimum(c, d) * count + np.maximum(c, d)
        able = (
            (sides[other, 0] == b)
            & (c != d)
            & (edges[np.searchsorted(edges, across).clip(max=len(edges) - 1)] != across)
        )
        able &= dot(unit(cross(s - p, r - p)), unit(cross(r - q, s - q))) > _FOLD
        chosen = np.flatnonzero(able)
        chosen = chosen[np.unique(across[chosen], return_index=True)[1]]
        chosen = chosen[np.argsort(-excess[chosen], kind="stable")]
        # A face takes part in one flip a round: its worst.
        pairs, worst = np.column_stack([one, other])[chosen] % len(faces), np.full(len(faces), len(chosen))
        np.minimum.at(worst, pairs, np.arange(len(chosen))[:, None])
        first = (worst[pairs] == np.arange(len(chosen))[:, None]).all(1)
        if not first.any():
            break
        faces[pairs[first].T] = np.stack([[a, d, c], [b, c, d]]).transpose(0, 2, 1)[:, chosen[first]]
        angles.reshape(3, -1)[:, pairs[first].ravel()] = _angles(vertices, faces[pairs[first].ravel()])
    return faces


def _angles(vertices: Array, faces: Array) -> Array:
    """(3, F) opposite each side, in the order of the faces' corners rolled by 0, 1 and 2."""
    corners = vertices[faces.T]
    u, v = corners[[0, 2, 1]] - corners[[2, 1, 0]], corners[[1, 0, 2]] - corners[[2, 1, 0]]
    return np.arctan2(norm(cross(u, v)), dot(u, v))
