"""Keeping a layer sewn to the finished ones under it."""

import torch
from torch import Tensor

from lobofit.backend.tensors import norm, unit
from lobofit.batch.layer import DeviceLayer
from lobofit.constants.garment import Sewing


def project_stitches(layer: DeviceLayer, x: Tensor, outfit: Tensor) -> Tensor:
    """(B, V, 3) positions with no stitch wider than its slack, and shared vertices where the inner layer has them."""
    if len(layer.host.stitches):
        outer, inner = layer.tensor(layer.host.stitches).unbind(1)
        for _ in range(Sewing.STITCH_ITERATIONS):
            offsets = x[:, outer] - outfit[:, inner]
            excess = (norm(offsets) - Sewing.STITCH_SLACK).clamp(min=0)
            counts = (layer.stitch_incidence @ (excess > 0).double()).clamp(min=1)
            x = x - layer.stitch_incidence @ (unit(offsets) * excess[..., None]) / counts[..., None]
    if not len(layer.host.inner_faces):
        return x
    return torch.where(layer.free[:, None], x, outfit[:, layer.vertex_ids])
