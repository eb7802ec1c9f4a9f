"""Where a layer passes through the body, itself or a layer under it."""

from typing import NamedTuple

import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import all_finite, at, row_means, scatter_mask, to_host
from lobofit.batch.fit import Fit


class Intersections(NamedTuple):
    ratios: dict[str, Tensor]  # (B or 1,) by their names in `Metrics`
    faces: Tensor  # (B, G) true for the layer's faces that cross the body, or cloth where the source's do not
    inside: Tensor  # (B, V) true for its vertices that are inside the body
    pinched: Tensor  # (B, G) true for its faces that would be among those, but for a pinch


def intersections(fit: Fit, index: int) -> Intersections:
    source = fit.source
    cloth_pairs, body_pairs = fit.crossings
    rows = len(fit.positions)
    in_layer = source.face_layers == index
    with_body = scatter_mask((rows, len(in_layer)), body_pairs.rows, body_pairs.first[:, None]) & in_layer
    own = source.own_crossings
    with_cloth = own.crossed_faces(cloth_pairs, rows, index)
    inherited = own.crossed_faces(own.pairs, len(own.positions), index)
    new_pairs = cloth_pairs.where(~own.same_place(cloth_pairs))
    new = own.crossed_faces(new_pairs, rows, index)
    behind = fit.signed_distances[index] < 0
    inside = inside_body(behind, source.layers[index].fine.mesh.faces, with_body[:, in_layer])
    pinched = torch.zeros_like(with_body)
    if fit.targets.bodies.pinching:
        near = fit.in_pinch[:, source.faces].any(2)
        pinched = near & (with_body | new)
        pinched[:, in_layer] |= near[:, in_layer] & inside[:, source.layers[index].fine.mesh.faces].any(2)
        layer = source.layers[index].layer
        inside = inside & ~layer.graph.dilate(fit.in_pinch[:, layer.vertex_ids])
        with_body = with_body & ~near
        new = own.crossed_faces(new_pairs.where(~at(near, new_pairs.rows, new_pairs.faces).any(1)), rows, index)
    ratios = {
        "pinched": pinched.sum(1).double() / in_layer.sum(),
        "self_intersection_ratio": with_cloth.sum(1).double() / in_layer.sum(),
        "source_self_intersection_ratio": inherited.sum(1).double() / in_layer.sum(),
        "new_intersection_ratio": new.sum(1).double() / in_layer.sum(),
        "crossing_ratio": with_body.sum(1).double() / in_layer.sum(),
        "penetration_ratio": row_means(inside.double()),
    }
    return Intersections(ratios, with_body | new, inside, pinched)


def is_clean(fit: Fit) -> Array:
    """(B,) true where every layer will have `Metrics.clean`."""
    clean = all_finite(fit.positions)
    for index in range(len(fit.source.layers)):
        ratios = intersections(fit, index).ratios
        clean &= ratios["new_intersection_ratio"] == 0
        clean &= (ratios["crossing_ratio"] == 0) & (ratios["penetration_ratio"] == 0)
    return to_host(clean)


def inside_body(behind: Tensor, faces: Tensor, crossing: Tensor) -> Tensor:
    """(B, V) the vertices `behind` the skin that are really inside, given the (B, F) faces that cross the body.

    A vertex with a face that leads outside without crossing any skin is only behind an open or folded shell.
    """
    corners = behind[:, faces]
    rows, leading_out = (corners.any(2) & ~corners.all(2) & ~crossing).nonzero().unbind(1)
    return behind & ~scatter_mask(behind.shape, rows, faces[leading_out])
