"""How far a posed garment has slid from where it is worn."""

import numpy as np
import torch

from lobofit.backend.tensors import blend, norm, quantile
from lobofit.batch.fit import Fit
from lobofit.constants.metrics import Measure
from lobofit.metrics.located import Located
from lobofit.prepare.pins import find_pins


def slip(fit: Fit, index: int, rest_fit: Fit) -> Located:
    """How much further the cloth that holds a layer up is from the points of skin that it lay on at rest.

    That cloth is each piece's waistband or shoulders, or the user's pins. The worst piece counts, in world metres.
    """
    layer = fit.source.layers[index].layer
    held = np.flatnonzero(find_pins(layer.host).held)
    vertices = layer.tensor(layer.host.proxy.samples[held])
    at_rest, posed = (state.positions[:, layer.vertex_ids[vertices]] for state in (rest_fit, fit))

    rest_bodies = rest_fit.targets.bodies
    bodies = fit.targets.bodies
    gaps, normals, faces = rest_bodies.nearest(at_rest)
    barycentrics = rest_bodies.barycentrics(faces, at_rest - gaps[..., None] * normals)
    faces = faces - rest_bodies.face_spans[rest_bodies.index, :1] + bodies.face_spans[bodies.index, :1]
    slides = (norm(posed - blend(bodies.triangles(faces), barycentrics)) - gaps.abs()).clamp(min=0)

    pieces = layer.host.pieces.labels[held]
    by_piece = [slides[:, layer.tensor(np.flatnonzero(pieces == piece))] for piece in np.unique(pieces)]
    shares = [quantile(some, 1 - Measure.SLIPPED_SHARE) for some in by_piece]
    values = torch.stack([torch.zeros_like(bodies.sizes), *shares]).amax(0)
    worst = slides.new_zeros((len(slides), len(layer.vertex_ids)), dtype=torch.bool)
    worst[:, vertices] = slides >= values[:, None]
    return Located.in_layer(values * bodies.sizes, worst, fit, index)
