"""Gloves are transferred finger by finger, where both rigs have as many fingers."""

import torch

from lobofit.batch.problem import Problem
from lobofit.constants import tuned
from lobofit.constants.body import BodyParts
from lobofit.fit.initialise import clearance_offsets
from lobofit.fit.lobomap import Binding, Transferred
from lobofit.fit.prior import Prior
from lobofit.model.roles import ARMS, ROLES
from lobofit.rig.fingers import Hand, hand_maps


class Gloves(Prior):
    MAX_SCALE = tuned(0.65, "1", "Local scale of the mesh under which cloth is on a hand")

    @staticmethod
    def applies(problem: Problem) -> bool:
        return bool(problem.layer.host.finger_weights)

    def bind(self, binding: Binding) -> Binding:
        """Each gloved hand's weight goes to new roles, one for each of its bones. Unmatched, they move as the hand."""
        layer = self.problem.layer
        weights, bones = binding
        for side, shares in layer.host.finger_weights.items():
            hand, finger = _roles(side)
            on_hand = weights[..., hand] + weights[..., finger]
            weights = torch.cat([weights, on_hand[..., None] * layer.tensor(shares)], 2)
            weights[..., [hand, finger]] = 0
            copies = [hand] * shares.shape[1]
            added = {
                name: getattr(bones, name)[:, copies] for name in ("source", "target", "rotations", "root_residuals")
            }
            for row, (source, target) in self._matching_hands(side).items():
                added["source"][row] = layer.tensor(source.bones)
                added["target"][row] = layer.tensor(target.bones)
                added["rotations"][row] = layer.tensor(hand_maps(source, target))
            bones = bones._replace(**{name: torch.cat([getattr(bones, name), added[name]], 1) for name in added})
        return Binding(weights, bones)

    def place(self, transferred: Transferred) -> Transferred:
        """Cloth on matched fingers goes straight to its clearance. The flow out of the body would sweep it off them."""
        layer = self.problem.layer
        weights = self.problem.rest.weights
        fine_scaled = layer.tensor(layer.host.coarse.sheet.scales) < self.MAX_SCALE
        on_fingers = torch.zeros_like(transferred.placed)
        for side in layer.host.finger_weights:
            hand, finger = _roles(side)
            matching = self._matching_hands(side)
            matched = layer.tensor([[row in matching] for row in range(len(on_fingers))])
            on_fingers |= matched & fine_scaled & (weights[..., hand] + weights[..., finger] > BodyParts.MAJORITY)
        points = transferred.points + clearance_offsets(self.problem, transferred)
        return transferred.placing(on_fingers, points)._replace(conforming=transferred.conforming | on_fingers)

    def _matching_hands(self, side: int) -> dict[int, tuple[Hand, Hand]]:
        """By row, the source's and target's hands, where each has as many bones as the glove."""
        count = self.problem.layer.host.finger_weights[side].shape[1]
        matching = {}
        for row, bodies in enumerate(zip(self.problem.source_bodies.hosts, self.problem.bodies.hosts, strict=True)):
            source, target = (body.hands[side] for body in bodies)
            if source and target and len(source.bones) == len(target.bones) == count:
                matching[row] = source, target
        return matching


def _roles(side: int) -> list[int]:
    """The indices of a hand's role and of its fingers'."""
    return [ROLES.index(role) for role in ARMS[side][-2:]]
