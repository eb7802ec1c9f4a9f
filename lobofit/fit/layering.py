"""How a layer follows the finished ones under it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lobofit.backend.tensors import apply, blend, norm, total, unit
from lobofit.batch.layer import DeviceLayer, mean_maps
from lobofit.batch.problem import Problem
from lobofit.mesh.sparse import Sparse
from lobofit.prepare.level import closeness

_PLAY = 0.0035  # metres to which a stitch may open
_STITCH_ROUNDS = 8  # a vertex may have several


class Following(NamedTuple):
    points: Tensor  # (B, V, 3) where the layers under each vertex would take it
    offsets: Tensor  # (B, V, 3) from them
    stiffness: Tensor  # (B, V), zero where they are out of reach


def following(problem: Problem) -> Following | None:
    layer, rest, dressed = problem.layer, problem.outfit.positions, problem.dressed
    if not len(layer.host.under):
        return None
    connected = layer.host.connections.vertices
    vertices, corners, barycentrics = map(layer.tensor, layer.host.connections)
    maps = mean_maps(*layer.under(dressed.shape[1]).deformation(rest, dressed))
    before = problem.rest.fine.positions[:, vertices] - blend(rest[:, corners], barycentrics)
    offsets = apply(total(maps[:, corners] * barycentrics[..., None, None], 2), before)
    eases = problem.ease.maximum(-norm(offsets) / 2) * layer.tensor(~np.isin(connected, layer.host.stitches[:, 0]))
    offsets, shape = offsets + unit(offsets) * eases[..., None], (len(dressed), len(layer.vertex_ids))
    found = Following(dressed.new_zeros(*shape, 3), dressed.new_zeros(*shape, 3), dressed.new_zeros(shape))
    found.points[:, vertices] = blend(dressed[:, corners], barycentrics) + offsets
    found.offsets[:, vertices], found.stiffness[:, vertices] = offsets, connection_stiffness(norm(before))
    return found


def connection_stiffness(lengths: Any) -> Any:
    return closeness(lengths) ** 2 / closeness(0.0)


def sewn_on(layer: DeviceLayer, cloth: Tensor, dressed: Tensor) -> Tensor:
    """The cloth, with whatever is sewn to a layer under it drawn back to within the seam's play."""
    stitches = layer.host.stitches
    if len(stitches):
        ours, theirs = layer.tensor(stitches).unbind(1)
        ends = np.ones(len(stitches)), (stitches[:, 0], np.arange(len(stitches)))
        shape = cloth.shape[1], len(stitches)
        at_vertices = layer.once("stitches", lambda: Sparse.of(sparse.coo_array(ends, shape=shape), layer.device))
        for _ in range(_STITCH_ROUNDS):
            offsets = cloth[:, ours] - dressed[:, theirs]
            excess = (norm(offsets) - _PLAY).clamp(min=0)
            counts = (at_vertices @ (excess > 0).double()).clamp(min=1)
            cloth = cloth - at_vertices @ (unit(offsets) * excess[..., None]) / counts[..., None]
    return torch.where(layer.loose[:, None], cloth, dressed[:, layer.vertex_ids]) if len(layer.host.under) else cloth
