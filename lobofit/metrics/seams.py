"""How far the seams that a file leaves unsewn have opened."""

import numpy as np
from torch import Tensor

from lobofit.backend.tensors import blend, marked, norm
from lobofit.batch.cloth_on_body import Rest
from lobofit.metrics.figure import Figure
from lobofit.prepare.layer import Layer
from lobofit.prepare.ties import Ties, between, join

_BLAMED = 0.5  # of the widest opening, from which a stitch is marked


def seam_gap(rest: Rest, number: int, dressed: Tensor, sizes: Tensor) -> Figure:
    """The most that a seam is wider than on the source, in the metres of targets of (B,) sizes."""
    layer = rest.layers[number].layer
    vertices, corners, barycentrics = layer.once("seams", lambda: tuple(map(layer.tensor, _seams(layer.host))))
    now, before = (norm(x[:, vertices] - blend(x[:, corners], barycentrics)) for x in (dressed, rest.positions))
    opened = (now - before).clamp(min=0)
    widest = opened.amax(1) if len(vertices) else sizes * 0
    rows, stitches = (opened > _BLAMED * widest[:, None]).nonzero().unbind(1)
    return Figure(widest * sizes, marked(dressed.shape[:2], rows, vertices[stitches, None]))


def _seams(layer: Layer) -> Ties:
    """In the outfit's numbering: where two borders meet, and where the layer is stitched to one under it."""
    own = layer.fine.ties.where(layer.fine.joining)
    own = Ties(layer.vertex_ids[own.vertices], layer.vertex_ids[own.corners], own.barycentrics)
    ours, theirs = layer.stitches.T
    return join([own, between(np.column_stack([layer.vertex_ids[ours], theirs]))])
