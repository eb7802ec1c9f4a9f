"""An FBX mesh's blend shapes and skin, as `fbx_child.convert_deformers` gives them, applied in one frame."""

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from lobofit.backend.arrays import Array
from lobofit.rig.dual_quaternions import dual_quaternion_skin
from lobofit.rig.posing import skin


class Deformers:
    """Of one mesh. Its K matrices are its skin's clusters, and then its own node, which carries unweighted vertices."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self._arrays = arrays
        count = len(arrays["points"])
        vertices, clusters, weights = arrays["influences"].T
        totals = np.bincount(vertices.astype(int), weights, count)
        loose = np.flatnonzero(totals <= 0)
        rows = np.concatenate([vertices, loose]).astype(int)
        columns = np.concatenate([clusters, np.full(len(loose), len(arrays["joints"]) - 1)]).astype(int)
        values = np.concatenate([weights, np.ones(len(loose))]) / np.where(totals > 0, totals, 1)[rows]
        self._weights = sparse.csr_array((values, (rows, columns)), (count, len(arrays["joints"])))

    def points(self, frame: int, world: Array) -> Array:
        """(V, 3) in world space, given the frame's (J, 4, 4) transforms of all nodes."""
        arrays = self._arrays
        points = arrays["points"].copy()
        for channel, weight in enumerate(arrays["weights"][frame]):
            for shape, share in enumerate(_shares(arrays[f"targets{channel}"], weight) if weight else ()):
                rows = arrays[f"shape{channel}.{shape}"]
                points[rows[:, 0].astype(int)] += share * rows[:, 1:]
        moves = world[arrays["joints"]] @ arrays["binds"]
        linear = skin(points, self._weights, moves)
        if not arrays["dual"].any():
            return linear
        return linear + arrays["dual"][:, None] * (dual_quaternion_skin(points, self._weights, moves) - linear)


def _shares(targets: Array, weight: float) -> Array:
    """(S,) of a channel's shapes. Each is whole at its (S,) target weight, and the channel is linear between them."""
    knots, firsts = np.unique([0, *targets], return_index=True)
    if len(knots) < 2:
        return np.zeros(len(targets))
    return make_interp_spline(knots, np.eye(len(targets) + 1)[firsts, 1:], k=1)(weight)
