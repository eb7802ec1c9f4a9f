"""What a refit adds to the motion that the source and the bones explain. In a sequence, that should be smooth."""

from torch import Tensor

from lobofit.batch.fit import Fit
from lobofit.fit.lobomap import Binding, transfer


def residuals(fit: Fit) -> Tensor:
    """(B, W, 3) from where the bones alone would carry the source's cloth to where it is, in standard space."""
    offsets = fit.positions.clone()
    for rest in fit.source.layers:
        coarse = transfer(rest.coarse.positions, Binding(rest.weights, fit.targets.bone_map)).points
        ids = rest.layer.vertex_ids
        offsets[:, ids] = fit.positions[:, ids] - rest.layer.prolong(rest.fine.positions, coarse)[0]
    return offsets
