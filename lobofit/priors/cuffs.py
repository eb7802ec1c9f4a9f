"""Sleeves and legs end where the hand or foot begins, as they did on the source."""

from typing import Any

import torch
from torch import Tensor

from lobofit.backend.tensors import dot, total, unit
from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.constants.garment import OnSkin
from lobofit.energy.contact import Planes
from lobofit.model.roles import LOWER_LIMBS, ROLES

_PLAY = 0.005  # metres that a cuff may pass its place
_SLACK, _GENTLY = 0.02, 0.2  # metres past twice its old gap from which cloth is drawn back, and with what weight


def cuff_bones(problem: Problem) -> Any:
    """The bones, with each hand or foot that the cloth leaves bare carrying it as the forearm or shin does."""
    carriers = list(range(len(ROLES)))
    for limb in _open_limbs(problem).values():
        for role in limb:
            carriers[ROLES.index(role)] = ROLES.index(limb[0])
    bones = problem.bones
    return bones._replace(**{name: getattr(bones, name)[:, carriers] for name in ("source", "target", "rotations")})


def cuff_stops(problem: Problem, cloth: Tensor) -> Planes:
    """Planes, of unit weight, across each bare hand and foot.

    Cloth that grows round a stout limb would grow along it too. What overhung on the source still may, but over no
    larger a share of the hand or foot.
    """
    bones, rest = problem.bones, problem.rest
    stops = Planes(torch.zeros_like(cloth), *cloth.new_zeros(2, *cloth.shape[:2]))
    for k, limb in _open_limbs(problem).items():
        roles = [ROLES.index(role) for role in limb]
        own = (total(rest.weights[..., roles]) > 0.5).expand(len(cloth), -1)
        (old_knee, old_end), (knee, end) = (side[:, roles[0], :, None].unbind(1) for side in bones[:2])
        overhang = (dot(rest.coarse.positions - old_end, unit(old_end - old_knee)) * own).amax(1, keepdim=True)
        limit = dot(end, axis := unit(end - knee)) + overhang.clamp(min=0) * bones.ends[:, k, None].clamp(max=1)
        normals, offsets = (
            torch.where(own[..., None], -axis, stops.normals),
            torch.where(own, -limit - _PLAY, stops.offsets),
        )
        stops = Planes(normals, offsets, stops.weights + own)
    return stops


def billow_stops(problem: Problem, cloth: Tensor, skin: Skin) -> Planes:
    """Planes over the skin. A close sleeve or leg that is held short may stand further off, but not billow."""
    level = problem.rest.coarse
    close = (level.signed_distances < OnSkin.TIGHT) & problem.rest.worn[:, problem.layer.kept] & ~problem.layer.hanging
    furthest = 2 * level.signed_distances.clamp(min=0) + _SLACK + problem.ease
    weights = _GENTLY * (close & skin.worn) / (1 + (skin.signed_distances - furthest).clamp(min=0) / _SLACK)
    return Skin(-skin.signed_distances, -skin.normals).planes(cloth, -furthest, weights)


def _open_limbs(problem: Problem) -> dict[int, tuple[str, ...]]:
    return {k: limb for k, limb in enumerate(LOWER_LIMBS) if not problem.layer.host.closed[k]}
