"""How far the seams that a file leaves unsewn have opened."""

import numpy as np

from lobofit.backend.tensors import blend, norm, scatter_mask
from lobofit.batch.fit import Fit
from lobofit.constants.metrics import Measure
from lobofit.metrics.located import Located
from lobofit.prepare.layer import Layer
from lobofit.prepare.ties import Ties, join, vertex_ties


def seam_gap(fit: Fit, index: int) -> Located:
    """The most that any stitch is wider than on the source, in world metres."""
    layer = fit.source.layers[index].layer
    sizes = fit.targets.bodies.sizes
    vertices, corners, barycentrics = map(layer.tensor, _stitches(layer.host))
    states = fit.positions, fit.source.positions
    widths, rest_widths = (norm(x[:, vertices] - blend(x[:, corners], barycentrics)) for x in states)
    openings = (widths - rest_widths).clamp(min=0)
    widest = openings.amax(1) if len(vertices) else sizes * 0
    rows, stitches = (openings > Measure.MARKED_SEAM * widest[:, None]).nonzero().unbind(1)
    return Located(widest * sizes, scatter_mask(fit.positions.shape[:2], rows, vertices[stitches, None]))


def _stitches(layer: Layer) -> Ties:
    """In the outfit's indices: where two of the layer's borders meet, and where it is sewn to a layer under it."""
    seams = layer.fine.ties.where(layer.fine.between_borders)
    seams = Ties(layer.vertex_ids[seams.vertices], layer.vertex_ids[seams.corners], seams.barycentrics)
    outer, inner = layer.stitches.T
    return join([seams, vertex_ties(np.column_stack([layer.vertex_ids[outer], inner]))])
