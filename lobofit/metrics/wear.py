"""Whether a garment is worn as it was on its source: as near to the skin, and no further over the hands and feet."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.backend.tensors import marked, quantile, to_device
from lobofit.batch.cloth_on_body import Rest
from lobofit.collision.crossings import FaceTree
from lobofit.collision.rays import first_hits
from lobofit.constants.garment import OnSkin
from lobofit.metrics.figure import Figure
from lobofit.metrics.strain import edge_ratios
from lobofit.prepare.body import Body

_OUTLIERS = 0.01  # the share of the close cloth that may stand off further


class Wear(NamedTuple):
    """B outfits on their bodies, in standard space."""

    tree: FaceTree
    distances: list[Tensor]  # (B, V) for each layer, signed
    bodies: Sequence[Body]

    @classmethod
    def of(cls, rest: Rest, bodies: Sequence[Body]) -> "Wear":
        return cls(rest.tree, [layer.fine.signed_distances for layer in rest.layers], bodies[: len(rest.positions)])


def standoff(rest: Rest, number: int, source: Wear, now: Wear) -> Figure:
    """How much further from the skin the close cloth stands, in the source's metres, allowing for its growth."""
    layer, device = rest.layers[number].layer, rest.positions.device
    source_sizes, sizes = (to_device([[body.size] for body in wear.bodies], device) for wear in (source, now))
    growth = quantile(edge_ratios(rest, number, rest.positions, now.tree.cloth), 0.5)[:, None]
    distances, before = now.distances[number] - layer.host.ease / sizes, source.distances[number]
    close = (before * source_sizes < OnSkin.TIGHT).expand_as(distances)
    excess = torch.where(close, (distances / growth - before) * source_sizes, -torch.inf)
    outliers = (_OUTLIERS * (close.sum(1, keepdim=True) - 1)).round().long()
    figure = excess.topk(1 + round(_OUTLIERS * excess.shape[1])).values.gather(1, outliers).clamp(min=0)
    return Figure.of_layer(figure[:, 0], excess >= figure, rest, number)


def swallowed(rest: Rest, number: int, source: Wear, now: Wear) -> Figure:
    """How much more of the hands' skin, or of the feet's, faces cloth."""
    before, hits = (_covering(wear, rest.face_layers == number) for wear in (source, now))
    more, worse = (((hits >= 0).sum(2) - (before >= 0).sum(2)).double() / hits.shape[2]).max(1)
    hits = hits[torch.arange(len(hits), device=hits.device), worse]
    rows, rays = (hits >= 0).nonzero().unbind(1)
    return Figure(more.clamp(min=0), marked(now.tree.cloth.shape[:2], rows, rest.faces[hits[rows, rays]]))


def _covering(wear: Wear, own: Tensor) -> Tensor:
    """(B, 2, S) the face of the cloth over each sample of the hands and of the feet, or -1."""
    rays = to_device([body.extremities for body in wear.bodies], own.device)
    origins, directions = rays.flatten(1, 2).unbind(2)
    return first_hits(wear.tree, origins, directions, own).view(rays.shape[:3])
