"""Whether a garment is worn as on its source: as near to the skin, and no further over the hands and feet."""

import torch
from torch import Tensor

from lobofit.backend.tensors import quantile, scatter_mask, to_device
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.fit import Fit
from lobofit.collision.crossings import FaceTree
from lobofit.collision.rays import first_hits
from lobofit.constants.garment import OnSkin
from lobofit.constants.metrics import Measure
from lobofit.metrics.located import Located
from lobofit.metrics.shape import edge_ratios


def standoff(fit: Fit, index: int) -> Located:
    """The 99th percentile of how much further from the skin the tight cloth is, in the source's world metres.

    Gaps are divided by the garment's median growth, since a garment that is larger all over is no worse for it.
    """
    rest = fit.source.layers[index]
    source_sizes = fit.source.bodies_under(index).sizes[:, None]
    source_gaps = rest.fine.signed_distances
    growth = quantile(edge_ratios(fit, index, fit.source.positions), 0.5)[:, None]
    gaps = fit.signed_distances[index] - rest.layer.host.ease / fit.targets.bodies.sizes[:, None]
    tight = (source_gaps * source_sizes < OnSkin.TIGHT).expand_as(gaps)
    excess = torch.where(tight, (gaps / growth - source_gaps) * source_sizes, -torch.inf)
    ranks = (Measure.OUTLIERS * (tight.sum(1, keepdim=True) - 1)).round().long()
    values = excess.topk(1 + round(Measure.OUTLIERS * excess.shape[1])).values.gather(1, ranks).clamp(min=0)
    return Located.in_layer(values[:, 0], excess >= values, fit, index)


def swallowed(fit: Fit, index: int) -> Located:
    """How much larger a share of the hands' skin, or of the feet's, the layer covers."""
    source = fit.source
    in_layer = source.face_layers == index
    source_hits = _covering_faces(source.tree, source.bodies_under(index), in_layer)
    hits = _covering_faces(fit.tree, fit.targets.bodies, in_layer)
    gains, worse = (((hits >= 0).sum(2) - (source_hits >= 0).sum(2)).double() / hits.shape[2]).max(1)
    hits = hits[torch.arange(len(hits), device=hits.device), worse]
    rows, rays = (hits >= 0).nonzero().unbind(1)
    return Located(gains.clamp(min=0), scatter_mask(fit.positions.shape[:2], rows, source.faces[hits[rows, rays]]))


def _covering_faces(tree: FaceTree, bodies: BodyBatch, among: Tensor) -> Tensor:
    """(B, 2, S) the face, among a (G,) mask, over each sample of the hands and of the feet; or -1."""
    rays = to_device([body.extremity_rays for body in bodies.hosts], bodies.device)
    origins, directions = rays.flatten(1, 2).unbind(2)
    return first_hits(tree, origins, directions, among).view(rays.shape[:3])
