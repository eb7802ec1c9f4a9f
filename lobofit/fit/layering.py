"""How a layer follows the finished ones under it."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from lobofit.backend.tensors import apply, blend, norm, total, unit
from lobofit.batch.layer import mean_gradients
from lobofit.batch.problem import Problem
from lobofit.prepare.level import tie_stiffness


class Connections(NamedTuple):
    points: Tensor  # (B, V, 3) where the inner layers would carry each vertex
    offsets: Tensor  # (B, V, 3) to there, from its point on them
    stiffness: Tensor  # (B, V), zero where they are out of reach


def find_connections(problem: Problem) -> Connections | None:
    """Each vertex keeps its offset from its closest inner point, mapped by the deformation gradient there."""
    layer = problem.layer
    if not len(layer.host.inner_faces):
        return None
    rest = problem.source.positions
    outfit = problem.outfit
    vertices, corners, barycentrics = map(layer.tensor, layer.host.connections)
    gradients = mean_gradients(*layer.inner_fans.deformation(rest, outfit))
    rest_offsets = problem.rest.fine.positions[:, vertices] - blend(rest[:, corners], barycentrics)
    offsets = apply(total(gradients[:, corners] * barycentrics[..., None, None], 2), rest_offsets)
    unstitched = layer.tensor(~np.isin(layer.host.connections.vertices, layer.host.stitches[:, 0]))
    ease = problem.ease.maximum(-norm(offsets) / 2) * unstitched
    offsets = offsets + unit(offsets) * ease[..., None]

    shape = len(outfit), len(layer.vertex_ids)
    connections = Connections(outfit.new_zeros(*shape, 3), outfit.new_zeros(*shape, 3), outfit.new_zeros(shape))
    connections.points[:, vertices] = blend(outfit[:, corners], barycentrics) + offsets
    connections.offsets[:, vertices] = offsets
    connections.stiffness[:, vertices] = connection_stiffness(norm(rest_offsets))
    return connections


def connection_stiffness(lengths: Any) -> Any:
    """A tie's stiffness at zero length, and falling with the fourth power of the length."""
    return tie_stiffness(lengths) ** 2 / tie_stiffness(0.0)
