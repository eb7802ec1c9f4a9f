"""A source whose skin was deleted under its clothes, as game characters' is, gets a stand-in for that skin.

Each bone that is bare under the cloth gets a closed capsule, just inside it and no stouter than the rest of the body.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from lobofit.backend.arrays import Array, norm
from lobofit.collision.surface import Surface
from lobofit.mesh import topology
from lobofit.model.garment import Garment
from lobofit.model.roles import ARMS, LEGS, LOWER_LIMBS, SIDES, SPINE
from lobofit.model.space import frame
from lobofit.prepare.body import Body

# Radii, in metres on a body of human size, across and from front to back.
_USUAL = {"Hips": (0.16, 0.115), "Neck": (0.055, 0.055), "Head": (0.08, 0.1), "Arm": (0.048, 0.048)}
_USUAL |= {"ForeArm": (0.04, 0.04), "Hand": (0.035, 0.035), "UpLeg": (0.085, 0.085), "Leg": (0.058, 0.058)}
_USUAL |= {"Foot": (0.045, 0.045), "Yoke": (0.07, 0.07), "Pelvis": (0.1, 0.1)}
_BUILDS = 1.0, 2.5  # the range of times those radii, that the skin which is left may suggest
_OPEN = 0.4  # metres of border, under which a body has only eyes and a mouth
_GAP, _UNDER = 0.012, 0.003  # metres that a capsule lies inside the cloth, and inside skin that is still there
_BURIED = 0.03  # metres beyond the cloth within which skin is only poking through it
_MISSING = 0.15  # of a bone's rays must meet cloth and no skin
_STEP, _SECTORS, _CAP_RINGS = 0.025, 24, 4
_WRIST = 0.01  # metres past its joint at which a usual hand or foot begins
_THINNEST = 0.005  # metres


class _Bone(NamedTuple):
    """Rays from a bone, as (rings, _SECTORS) grids from pole to pole."""

    role: str
    origins: Array
    rays: Array
    usual: Array  # how far each would go on a usual body
    to_cloth: Array
    to_skin: Array

    @property
    def is_bare(self) -> bool:
        return bool((self.to_skin > self.to_cloth + _BURIED).mean() > _MISSING)

    def capsule(self, build: float) -> Array:
        radii = np.minimum.reduce([self.to_cloth - _GAP, self.to_skin - _UNDER, build * self.usual])
        radii = np.minimum(radii, ndimage.uniform_filter(radii, 3, mode=("nearest", "wrap"))).clip(_THINNEST)
        return self.origins + radii[..., None] * self.rays


def is_open(body: Body) -> bool:
    border = topology.boundary_edges(topology.sides(body.solid.faces))
    return bool(norm(np.subtract(*body.solid.vertices[border.T])).sum() > _OPEN)


def with_hidden_skin(source: Body, garments: Sequence[Garment]) -> Body:
    """The source itself, unless it is hollow under these garments."""
    if not is_open(source):
        return source
    cloth = Surface(*topology.joined((source.standard(garment.vertices), garment.faces) for garment in garments))
    seen = [_looked_round(*bone, cloth, source.solid.shells) for bone in _bones(source)]
    bare, avatar, build = [bone for bone in seen if bone.is_bare], source.avatar, _build(seen)
    if not bare:
        return source
    for bone in bare:
        points = bone.capsule(build).reshape(-1, 3)
        avatar = replace(
            avatar,
            vertices=np.vstack([avatar.vertices, source.standard.inverse()(points)]),
            faces=np.vstack([avatar.faces, _faces(len(bone.rays)) + len(avatar.vertices)]),
            weights=sparse.vstack([avatar.weights, _weights(points, bone.role, source)]).tocsr(),
        )
    body, replaced = Body(avatar), {bone.role for bone in bare}
    # A stand-in does not flare as a hand or foot does, so there the joints must be trusted.
    body.limb_ends[[limb[0] in replaced for limb in LOWER_LIMBS], 0] = _WRIST
    body.limb_ends[:, 1] = np.maximum(body.limb_ends[:, 1], body.limb_ends[:, 0] + _WRIST)
    return body


def _build(bones: list[_Bone]) -> float:
    """How stout the skin that is left is. Heads and hands say little of a cartoon's build."""
    limbs = [bone for bone in bones if bone.role.endswith(("Hips", "Arm", "Leg"))]
    ratios = np.concatenate([(bone.to_skin / bone.usual)[_CAP_RINGS:-_CAP_RINGS].ravel() for bone in limbs])
    return float(np.median(near).clip(*_BUILDS)) if len(near := ratios[ratios < _BUILDS[1]]) else 1.0


def _bones(source: Body) -> Iterator[tuple[str, Array, Array]]:
    at, roles = source.skeleton.at, source.skeleton.roles
    crotch, head = (at("LeftUpLeg") + at("RightUpLeg")) / 2, at("Head") if "Head" in roles else 1.15 * at("Neck")
    yield "Hips", 0.9 * crotch + 0.1 * at("Neck"), 0.2 * crotch + 0.8 * at("Neck")
    yield "Yoke", 0.85 * at("LeftArm") + 0.15 * at("RightArm"), 0.15 * at("LeftArm") + 0.85 * at("RightArm")
    yield "Pelvis", 0.8 * at("LeftUpLeg") + 0.2 * at("RightUpLeg"), 0.2 * at("LeftUpLeg") + 0.8 * at("RightUpLeg")
    yield "Neck", 0.9 * at("Neck"), head
    yield "Head" if "Head" in roles else "Neck", head + 0.08 * at("Neck"), head + 0.15 * at("Neck")
    for limb in (*(arm[1:] for arm in ARMS), *LEGS):
        yield from ((role, at(role), at(child)) for role, child in pairwise(limb) if child in roles)


def _looked_round(role: str, head: Array, tail: Array, cloth: Surface, skin: Surface) -> _Bone:
    usual = _USUAL[role.removeprefix(SIDES[0]).removeprefix(SIDES[1])]
    length = max(float(norm(tail - head)), 1e-9)
    cap = np.linspace(-0.99 * np.pi / 2, 0, _CAP_RINGS, endpoint=False)
    shares = np.linspace(0, 1, int(length / _STEP) + 2)
    slopes, shares = np.concatenate([cap, 0 * shares, -cap[::-1]])[:, None], np.pad(shares, _CAP_RINGS, "edge")
    angles = np.linspace(0, 2 * np.pi, _SECTORS, endpoint=False)
    local = np.stack(
        np.broadcast_arrays(np.cos(slopes) * np.cos(angles), np.cos(slopes) * np.sin(angles), np.sin(slopes)), -1
    )
    rays = local @ frame(tail - head + [0, 1e-9, 0], np.array([1, 1e-3, 2e-3])).T
    origins = np.broadcast_to(head + shares[:, None, None] * (tail - head), rays.shape)
    reach = 1 / norm(local / [*usual, min(usual)])
    return _Bone(role, origins, rays, reach, _distances(cloth, origins, rays), _distances(skin, origins, rays))


def _distances(surface: Surface, origins: Array, rays: Array) -> Array:
    hits = surface.cast(origins.reshape(-1, 3), rays.reshape(-1, 3))
    return np.where(hits.faces < 0, np.inf, hits.distances).reshape(rays.shape[:2])


def _faces(rings: int) -> Array:
    grid = np.arange(rings * _SECTORS).reshape(rings, _SECTORS)
    a, b, c, d = (part.ravel() for part in (grid[:-1], np.roll(grid, -1, 1)[:-1], np.roll(grid, -1, 1)[1:], grid[1:]))
    fan = np.column_stack([np.zeros(_SECTORS - 2, int), np.arange(1, _SECTORS - 1), np.arange(2, _SECTORS)])
    return np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d]), fan[:, ::-1], fan + grid[-1, 0]])


def _weights(points: Array, role: str, source: Body) -> sparse.csr_array:
    """A capsule goes with its bone, and the trunk's with the spine's joint below each point."""
    roles = source.skeleton.roles
    joints = np.array(
        [roles[own] for own in (("Hips", *SPINE) if role in ("Hips", "Yoke", "Pelvis") else [role]) if own in roles]
    )
    below = (np.searchsorted(source.skeleton.joints[joints, 1], points[:, 1]) - 1).clip(0)
    return sparse.eye_array(len(source.skeleton.names)).tocsr()[joints[below]]
