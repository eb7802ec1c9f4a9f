"""Optimising skin weights, so that skinned cloth is near its simulated drapes and stays outside the skinned body.

The cost sums contact, strain, bending, the distance to the drapes and the slip between layers, over many poses.
Adam minimises it, with each step smoothed over the cloth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array, dot
from lobofit.constants.weighting import WeightCosts, WeightFit
from lobofit.mesh.factor import Factor
from lobofit.mesh.topology import interpolation_matrix
from lobofit.prepare.body import Body
from lobofit.weighting.costs import Contact, Shape, Skinning, charbonnier_gradient
from lobofit.weighting.graph import CoarseGraph
from lobofit.weighting.influences import Influences


class Drapes(NamedTuple):
    """Where simulation puts N of an outfit's vertices, in the first D of the poses."""

    vertices: Array  # (N,) indices into the outfit's welded mesh
    positions: Array  # (N, D, 3) each pose in its own standard space


def optimise_weights(graph: CoarseGraph, bodies: Sequence[Body], drapes: Drapes) -> list[Array]:
    """(V, J) skin weights for each layer, with at most four joints a vertex. `bodies` are the wearer in poses."""
    rest = graph.outfit.source
    points = graph.points
    influences = Influences(rest.avatar, graph.weights, graph.neighbourhood_weights)
    transforms = np.array([body.skeleton.transforms[influences.main_joints] for body in bodies])
    moves = transforms @ np.linalg.pinv(rest.skeleton.transforms[influences.main_joints])
    gains = np.zeros((len(points), len(influences.main_joints)))

    difference = np.array([1, -1], "f4")
    incidence = interpolation_matrix(graph.edges, difference, len(points))
    cloth = Skinning(points, moves)
    shape = Shape(incidence, points, cloth(influences(gains, 0) @ influences.to_roles))
    random = np.random.default_rng(0)
    groups = min(WeightFit.POSE_GROUPS, len(bodies))
    contacts = [Contact(graph, bodies[k::groups], moves[k::groups], random) for k in range(groups)]
    to_draped = sparse.eye_array(len(points), format="csr")[graph.clusters[drapes.vertices]]
    draped = Skinning(graph.outfit.copy.vertices[drapes.vertices], moves[: drapes.positions.shape[1]])
    # Skinning one point of a pair by the difference of the two's weights gives the slip between them.
    pair_differences = interpolation_matrix(graph.pairs, difference, len(points))
    paired = Skinning(points[graph.pairs[:, 0]], moves)
    closeness = (WeightCosts.LAYER_GAP / (graph.pair_gaps + WeightCosts.LAYER_GAP))[:, None] ** 2

    def cost_gradient(weights: Array) -> Array:
        """(C, R) by the weights of the roles."""
        positions = cloth(weights)
        strain = WeightCosts.STRAIN * shape.strain_gradient(positions)
        bending = WeightCosts.BENDING * shape.bending_gradient(positions)
        contact = sum(group.gradient(weights) for group in contacts) / groups
        errors = draped(to_draped @ weights) - drapes.positions
        drape = draped.backward(charbonnier_gradient(errors, WeightCosts.DRAPE_TOLERANCE))
        drape = WeightCosts.DRAPE * len(points) / len(drape) * to_draped.T @ drape
        slips = paired(pair_differences @ weights)
        layering = closeness * paired.backward(charbonnier_gradient(slips, WeightCosts.LAYER_GAP))
        layering = WeightCosts.LAYERING * pair_differences.T @ layering
        return cloth.backward(strain + bending) + contact + drape + layering

    smooth = Factor(sparse.eye_array(len(points)) + WeightFit.SMOOTHING * incidence.T @ incidence)
    mean = np.zeros_like(gains)
    mean_square = np.zeros(len(gains))  # one for each vertex, so that a step keeps its direction among the roles
    steps = WeightFit.ROUNDS * WeightFit.STEPS_PER_ROUND
    for step in range(steps):
        # A joint outside the largest four has no gradient, so the others are pruned gradually.
        pruning = min((step + 1) / WeightFit.PRUNING_STEPS, 1) ** 2
        weights = influences(gains, pruning) @ influences.to_roles
        if step % WeightFit.STEPS_PER_ROUND == 0:
            for group in contacts:
                group.update_planes(weights)
        gradient = influences.backward(gains, pruning, cost_gradient(weights))
        gradient = smooth(gradient + WeightCosts.REGULARISATION * gains)
        mean += (1 - WeightFit.BETA1) * (gradient - mean)
        mean_square += (1 - WeightFit.BETA2) * (dot(gradient, gradient) - mean_square)
        rate = WeightFit.LEARNING_RATE * (WeightFit.INITIAL_RATE_FACTOR - (step + 1) / steps)
        step_sizes = rate / np.sqrt(mean_square / (1 - WeightFit.BETA2 ** (step + 1)) + 1e-9)
        gains -= smooth(step_sizes[:, None] * mean)
    return graph.upsample(influences(gains), influences.joints)
