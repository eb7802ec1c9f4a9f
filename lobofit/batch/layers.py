"""Solving an outfit layer by layer, from the innermost out."""

import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lobofit.batch.bodies import TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.fit import Fit, LayerFit, WarmStart
from lobofit.batch.problem import Problem
from lobofit.model.settings import Settings


def solve_layers(
    solve: Callable[[Problem], LayerFit],
    source: ClothOnBody,
    targets: TargetBatch,
    settings: Settings,
    ease_scales: Tensor | None = None,
) -> Fit:
    """Each layer is solved with those under it finished.

    `ease_scales` is (B,): standard metres of extra gap for each metre of a layer's `ease`. By default that is added.
    """
    rows = len(targets)
    ease_scales = 1 / targets.bodies.sizes if ease_scales is None else ease_scales
    outfit = source.positions.expand(rows, -1, -1).clone()
    tangled = torch.zeros_like(outfit[..., 0], dtype=torch.bool)
    offsets = []
    times = [time.perf_counter()]
    for index, rest in enumerate(source.layers):
        layer = rest.layer
        solved = solve(Problem(source, targets, index, outfit, settings.fast, layer.host.ease * ease_scales[:, None]))
        outfit[:, layer.vertex_ids] = torch.where(layer.free[:, None], solved.positions, outfit[:, layer.vertex_ids])
        if solved.tangled is not None:
            tangled[:, layer.vertex_ids] |= solved.tangled
        if solved.offsets:
            offsets.append(solved.offsets)
        if outfit.is_cuda:
            torch.cuda.synchronize(outfit.device)
        times.append(time.perf_counter())
    seconds = np.tile(np.diff(times) / rows, (rows, 1))
    warm_start = WarmStart(offsets, [row.bones for row in targets.rows]) if offsets else None
    return Fit(source, targets, settings, outfit, seconds, tangled, warm_start=warm_start)
