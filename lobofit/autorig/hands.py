"""A hand that hangs in its thigh. The volume loses it there, but the mesh's edges still lead to its fingertips."""

import numpy as np

from lobofit.autorig.arms import Arm
from lobofit.backend.arrays import Array, norm, unit
from lobofit.constants.autorig import Arms, SunkHand
from lobofit.mesh.topology import components


def with_sunk_hand(arm: Arm, vertices: Array, edges: Array, middle: int) -> Arm:
    """The arm, lengthened to the end of its skin. The mesh is welded and in the grid, whose `middle` is an X index."""
    tip, forearm, elbow = arm.centres[[0, len(arm.centres) // 4, len(arm.centres) // 2]]
    is_near = norm(vertices - tip) < norm(elbow - tip)
    if not is_near.any():
        return arm
    pieces = components(edges[is_near[edges].all(1)], len(vertices))
    outer_skin = forearm + np.sign(forearm[0] - middle) * arm.widths[len(arm.centres) // 4] * np.eye(3)[0]
    on_hand = pieces == pieces[np.where(is_near, norm(vertices - outer_skin), np.inf).argmin()]
    leaving = edges[on_hand[edges].sum(1) == 1]
    exits = unit(vertices[leaving[~on_hand[leaving]]] - tip)
    if (exits @ unit(elbow - tip) < SunkHand.EXIT_COSINE).any():  # it is one skin with the thigh, as in a scan
        return arm
    reaches = norm(vertices[on_hand] - elbow)
    if reaches.max() < norm(tip - elbow) + SunkHand.MIN_LENGTH:
        return arm
    fingertips = vertices[on_hand][reaches > reaches.max() - Arms.STEP].mean(0)
    steps = round(float(norm(fingertips - forearm)) / Arms.STEP)
    hand = np.linspace(fingertips, forearm, steps, endpoint=False)
    centres = np.vstack([hand, arm.centres[len(arm.centres) // 4 :]])
    return arm._replace(centres=centres, widths=np.ones(len(centres)))  # so the wrist is at its usual place
