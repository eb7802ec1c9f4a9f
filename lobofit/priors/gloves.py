"""Gloves go on finger by finger, where both rigs have as many fingers."""

from typing import Any

import torch
from torch import Tensor

from lobofit.batch.problem import Problem
from lobofit.model.roles import ARMS, ROLES
from lobofit.rig.fingers import hand_maps


def with_fingers(problem: Problem, bones: Any) -> tuple[Tensor, Any, Tensor]:
    """The coarse mesh's weights and the bones that carry it, with each gloved hand's fingers as further roles.

    And (B, C) true for the cloth that those carry.
    """
    weights, layer = problem.rest.weights, problem.layer
    fingered = layer.gloved.new_zeros(len(problem.bodies), len(layer.kept))
    for side, shares in layer.host.fingers.items():
        roles, count = [ROLES.index(role) for role in ARMS[side][-2:]], shares.shape[1]
        on_hand = weights[..., roles[0]] + weights[..., roles[1]]
        weights = torch.cat([weights, on_hand[..., None] * layer.tensor(shares)], 2)
        weights[..., roles] = 0
        more = {
            name: getattr(bones, name)[:, roles[:1] * count] for name in ("source", "target", "rotations", "misses")
        }
        for row, bodies in enumerate(zip(problem.sources.rows, problem.bodies.rows, strict=True)):
            old, new = (body.hands[side] for body in bodies)
            if old and new and len(old.bones) == len(new.bones) == count:
                more["source"][row], more["target"][row] = layer.tensor(old.bones), layer.tensor(new.bones)
                more["rotations"][row] = layer.tensor(hand_maps(old, new))
                fingered[row] |= layer.gloved[0] & (on_hand[row % len(on_hand)] > 0.5)
        bones = bones._replace(**{name: torch.cat([getattr(bones, name), added], 1) for name, added in more.items()})
    return weights, bones, fingered
