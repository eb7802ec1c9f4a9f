"""The weights under which skinned cloth is nearest to its drapes, and stays outside the skinned body."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot
from lobofit.mesh.factor import Factor
from lobofit.mesh.topology import blending
from lobofit.prepare.body import Body
from lobofit.weighting.costs import Contact, Shape, Skinning, pull
from lobofit.weighting.influences import Influences
from lobofit.weighting.net import Net

# Each cost's weight, where contact's is one.
_DRAPE, _STRAIN, _BENDING, _LAYERING, _START = 0.03, 0.03, 40.0, 0.1, 1e-6
_NEAR, _TOUCHING = 0.01, 0.005  # metres: near enough to a drape; and the gap at which two sheets begin to part
_ROUNDS, _STEPS = 8, 12  # searches for the skin, and steps after each
_LOOSE_STEPS = 60  # until only four joints are left
_RATE, _MOMENTUM, _MEMORY = 1.1, 0.8, 0.95  # Adam's
_GROUPS = 6  # of poses, each with its own samples of the cloth
_SMOOTHING = 3.0  # of each step, over about two edges


class Drapes(NamedTuple):
    vertices: Array  # (N,) some of the outfit's
    positions: Array  # (N, D, 3) on the first D bodies, each in its own standard space


def fitted(net: Net, bodies: Sequence[Body], drapes: Drapes) -> list[Array]:
    """(V, J) for each layer. `bodies` are poses of the net's wearer."""
    rest, points = net.outfit.source, net.points
    influences = Influences(rest.avatar, net.weights, net.around)
    posed = np.array([body.skeleton.transforms[influences.chiefs] for body in bodies])
    moves = posed @ np.linalg.pinv(rest.skeleton.transforms[influences.chiefs])

    edges, pairs = (blending(ends, np.array([1, -1], "f4"), len(points)) for ends in (net.edges, net.pairs))
    sampled = sparse.eye_array(len(points), format="csr")[net.owners[drapes.vertices]]
    cloth, upper = Skinning(points, moves), Skinning(points[net.pairs[:, 0]], moves)
    draped = Skinning(net.outfit.copy.vertices[drapes.vertices], moves[: drapes.positions.shape[1]])
    gains = np.zeros((len(points), len(influences.chiefs)))
    random, groups = np.random.default_rng(0), min(_GROUPS, len(bodies))
    contacts = [Contact(net, bodies[k::groups], moves[k::groups], random) for k in range(groups)]
    shape = Shape(edges, points, cloth(influences(gains, 0) @ influences.by_role))
    closeness = (_TOUCHING / (net.pair_gaps + _TOUCHING))[:, None] ** 2

    def slopes(weights: Array) -> Array:
        """(C, R) of all costs, by each role's weight."""
        positions = cloth(weights)
        own = cloth.back(_STRAIN * shape.strain(positions) + _BENDING * shape.bending(positions))
        own = own + sum(contact.slopes(weights) for contact in contacts) / groups
        misses = draped.back(pull(draped(sampled @ weights) - drapes.positions, _NEAR))
        slips = closeness * upper.back(pull(upper(pairs @ weights), _TOUCHING))
        return own + _DRAPE * len(points) / len(misses) * sampled.T @ misses + _LAYERING * pairs.T @ slips

    smooth = Factor(sparse.eye_array(len(points)) + _SMOOTHING * edges.T @ edges)
    mean, square = np.zeros_like(gains), np.zeros(len(gains))
    for step in range(steps := _ROUNDS * _STEPS):
        # A joint outside the four has no gradient, so at first all may act.
        cut = min((step + 1) / _LOOSE_STEPS, 1) ** 2
        weights = influences(gains, cut) @ influences.by_role
        for contact in contacts if step % _STEPS == 0 else ():
            contact.find(weights)
        gradient = smooth(influences.gradient(gains, cut, slopes(weights)) + _START * gains)
        mean += (1 - _MOMENTUM) * (gradient - mean)
        square += (1 - _MEMORY) * (dot(gradient, gradient) - square)
        scales = _RATE * (1.05 - (step + 1) / steps) / np.sqrt(square / (1 - _MEMORY ** (step + 1)) + 1e-9)
        gains -= smooth(scales[:, None] * mean)
    return net.spread(influences(gains), influences.joints)
