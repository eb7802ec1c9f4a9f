"""Sleeves and trouser legs end where the hand or foot begins, as they do on the source."""

from functools import cached_property

import torch
from torch import Tensor

from lobofit.backend.tensors import dot, total, unit
from lobofit.batch.skin import Skin
from lobofit.constants import tuned
from lobofit.constants.body import BodyParts
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import Planes
from lobofit.energy.objective import Cost
from lobofit.fit.coarse import barrier
from lobofit.fit.lobomap import Binding
from lobofit.fit.prior import Prior
from lobofit.model.roles import LOWER_LIMBS, ROLES
from lobofit.priors.trains import Trains


class Cuffs(Prior):
    OVERSHOOT = tuned(0.005, "m", "Distance by which a cuff may pass its place")
    BILLOW = tuned(0.02, "m", "Distance beyond twice its source's gap from which tight cloth is drawn back")
    BILLOW_WEIGHT = tuned(0.2, "1", "Weight of that, relative to a cuff's plane")

    @cached_property
    def _bare_limbs(self) -> dict[int, list[int]]:
        """The roles from the elbow or knee on, for each hand or foot that the cloth does not enclose."""
        enclosed = self.problem.layer.host.enclosed
        return {k: [ROLES.index(role) for role in limb] for k, limb in enumerate(LOWER_LIMBS) if not enclosed[k]}

    def bind(self, binding: Binding) -> Binding:
        """A bare hand or foot carries cloth as its forearm or shin does."""
        carriers = list(range(len(ROLES)))
        for roles in self._bare_limbs.values():
            for role in roles:
                carriers[role] = roles[0]
        bones = binding.bone_map
        bones = bones._replace(
            **{name: getattr(bones, name)[:, carriers] for name in ("source", "target", "rotations")}
        )
        return binding._replace(bone_map=bones)

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        return [barrier(self.problem, planes, stiffness) for planes in (self._ends, self._against_billowing(x, skin))]

    @cached_property
    def _ends(self) -> Planes:
        """A plane across each bare wrist and ankle, since cloth that grows round a stout limb would grow along it too.

        Cloth that overhangs the hand or foot on the source still may, but by no larger a share of it.
        """
        bones = self.problem.bone_map
        rest = self.problem.rest
        shape = len(self.problem.bodies), rest.coarse.positions.shape[1]
        planes = Planes(bones.source.new_zeros(*shape, 3), *bones.source.new_zeros(2, *shape))
        to_floor = self.problem.layer.hanging & Trains.applies(self.problem)  # such a gown ends at the floor instead
        for limb, roles in self._bare_limbs.items():
            on_limb = ((total(rest.weights[..., roles]) > BodyParts.MAJORITY) & ~to_floor).expand(shape)
            source_head, source_tail = bones.source[:, roles[0], :, None].unbind(1)
            head, tail = bones.target[:, roles[0], :, None].unbind(1)
            past_tail = dot(rest.coarse.positions - source_tail, unit(source_tail - source_head))
            overhang = (past_tail * on_limb).amax(1, keepdim=True).clamp(min=0)
            axis = unit(tail - head)
            limit = dot(tail, axis) + overhang * bones.ends[:, limb, None].clamp(max=1)
            planes = Planes(
                torch.where(on_limb[..., None], -axis, planes.normals),
                torch.where(on_limb, -limit - self.OVERSHOOT, planes.offsets),
                planes.weights + on_limb,
            )
        return planes

    def _against_billowing(self, x: Tensor, skin: Skin) -> Planes:
        """Planes that face the skin. A tight sleeve or leg that is held short may stand further off, but not billow."""
        layer = self.problem.layer
        rest = self.problem.rest
        gaps = rest.coarse.signed_distances
        tight = (gaps < OnSkin.TIGHT) & rest.on_own_skin[:, layer.samples] & ~layer.hanging
        furthest = 2 * gaps.clamp(min=0) + self.BILLOW + self.problem.ease
        excess = (skin.signed_distances - furthest).clamp(min=0)
        weights = self.BILLOW_WEIGHT * (tight & skin.own_limb) / (1 + excess / self.BILLOW)
        return Skin(-skin.signed_distances, -skin.normals).planes(x, -furthest, weights)
