"""Hats go on whole: one similarity seats all the cloth that is on the head, so it keeps its proportions."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from lobofit.backend.arrays import Array, dot, unit
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.problem import Carried, Problem
from lobofit.collision.crossings import FaceTree
from lobofit.constants.garment import OnSkin
from lobofit.model.roles import ROLES
from lobofit.model.space import nearest_rotation
from lobofit.untangle.resolve import tangled_vertices

_ROUNDS = 12
_CLEAR, _BURIED = 0.002, 30  # metres from the skin, and how much more it costs to be nearer than that than to be loose
_OUTLIER = 0.01  # metres of misfit past which a vertex counts less, as at an ear
# The cost of each unit, squared, of a change: shift, size, width over depth, pitch. A misfit costs its square metres.
_PRIORS = np.array([0.02, 0.02, 0.02, 0.002, 0.02, 0.003])
_MOST_OVAL = 0.04  # the logarithm by which a hat may be wider, and less deep
_SMALLER = np.arange(0.95, 0.5, -0.05)  # the sizes at which a later try perches a hat above ears or horns
_LOWER = 0.92  # and its height then, since the top of a skull is flatter than its whole
_LIFT = 0.01  # metres


class _Hat(NamedTuple):
    """One row's."""

    offsets: Array  # (N, 3) from the top of the source's skull, turned as the head is
    gaps: Array  # (N,) to the source's skin
    areas: Array  # (N,) summing to one
    top: Array  # (3,) of the target's skull
    size: float
    held: bool = False  # at that size

    def perched(self, size: float) -> "_Hat":
        return self._replace(offsets=self.offsets * [1, _LOWER, 1], size=self.size * size, held=True)

    def placed(self, change: Array) -> Array:
        stretches = self.size * np.exp(change[3] + change[4] * np.array([1, 0, -1]))
        return self.top + change[:3] + Rotation.from_rotvec([change[5], 0, 0]).apply(self.offsets * stretches)

    def improved(self, change: Array, distances: Array, normals: Array) -> Array:
        """One reweighted Gauss-Newton step. Gaps are measured at the hat's own scale."""
        size, arms = self.size * np.exp(change[3]), self.placed(change) - self.top - change[:3]
        growth = dot(normals, arms) - distances
        slopes = np.column_stack([normals, growth, (normals * arms) @ [1, 0, -1], np.cross(arms, normals)[:, 0]]) / size
        misfits, depths = distances / size - self.gaps, (self.gaps.clip(max=_CLEAR) - distances / size).clip(0)
        loose = self.areas * (self.gaps < OnSkin.TIGHT) / (1 + np.abs(misfits) / _OUTLIER)
        buried = self.areas * _BURIED * (depths > 0) / (1 + depths / _OUTLIER)
        curvature = slopes.T @ (slopes * (loose + buried)[:, None]) + np.diag(_PRIORS)
        curvature[3, 3] += self.held
        change = (
            change - np.linalg.solve(curvature, (loose * misfits - buried * depths) @ slopes + _PRIORS * change) / 2
        )
        change[4] = change[4].clip(-_MOST_OVAL, _MOST_OVAL)
        return change


def seat_hats(problem: Problem, carried: Carried) -> Carried:
    """With the hats where they sit best, and held there in every direction."""
    layer, points = problem.layer, carried.points.clone()
    chosen = layer.tensor(np.flatnonzero(layer.host.pieces.hats))
    hats, going = _hats(problem, carried), np.ones(len(points), bool)
    for size in (1, *_SMALLER):
        seated = _seated(problem.bodies, [hat.perched(size) if size < 1 else hat for hat in hats])
        points[:, chosen] = torch.where(layer.tensor(going)[:, None, None], layer.tensor(seated), points[:, chosen])
        going &= _pierced(problem, points) if size < 1 else problem.tangled_hats
        if not going.any():
            break
    rotations = carried.rotations.clone()
    rotations[:, chosen] = layer.tensor(_rotations(problem))[:, None]
    return carried.placing(layer.hats, points)._replace(rotations=rotations)


def tangled_hats(problem: Problem, cloth: Tensor) -> Array:
    """(B,) true where a hat is tangled in the layer's (B, V, 3) result. Only such a one is tried smaller."""
    if not (layer := problem.layer).host.pieces.hats.any():
        return np.zeros(len(cloth), bool)
    return to_host((tangled_vertices(problem, cloth) & layer.hats[:, layer.owners]).any(1))


def _pierced(problem: Problem, points: Tensor) -> Array:
    """(B,) true where a hat crosses the body by more than a small push would mend."""
    layer, (distances, normals, _) = problem.layer, problem.bodies.nearest(points)
    lifted = points + normals * (_LIFT - distances).clamp(0, 2 * _LIFT)[..., None]
    faces = layer.coarse.fans.faces[0]
    tree = FaceTree(lifted, faces, layer.hats[:, faces].all(2).expand(len(points), -1))
    return np.isin(np.arange(len(points)), to_host(tree.body_crossings(problem.bodies).rows))


def _seated(bodies: BodyBatch, hats: list[_Hat]) -> Array:
    """(B, N, 3). The solves are tiny, so the host takes them row by row."""
    changes = [np.zeros(len(_PRIORS)) for _ in hats]
    for _ in range(_ROUNDS):
        placed = to_device(list(map(_Hat.placed, hats, changes)), bodies.index.device)
        distances, normals = map(to_host, bodies.nearest(placed)[:2])
        changes = [hat.improved(*own) for hat, *own in zip(hats, changes, distances, normals, strict=True)]
    return np.array(list(map(_Hat.placed, hats, changes)))


def _rotations(problem: Problem) -> Array:
    """(B, 3, 3). A neck's slope at rest is a rigger's choice, so only a pose turns a hat from the trunk's axes."""
    pairs = zip(problem.sources.rows, problem.bodies.rows, strict=True)
    posed = np.array([any(body.skeleton.rest_size for body in pair) for pair in pairs])[:, None, None]
    return np.where(posed, nearest_rotation(to_host(problem.bones.rotations[:, ROLES.index("Head")])), np.eye(3))


def _hats(problem: Problem, carried: Carried) -> list[_Hat]:
    host, level, count = problem.layer.host, problem.rest.coarse, len(carried.points)
    chosen, rotations = host.pieces.hats, _rotations(problem)
    points, gaps = (
        to_host(part.expand(count, *part.shape[1:]))[:, chosen] for part in (level.positions, level.signed_distances)
    )
    old_tops, old_radii = _skulls(problem.sources, np.broadcast_to(np.eye(3), rotations.shape))
    tops, radii = _skulls(problem.bodies, rotations)
    offsets, areas = (points - old_tops[:, None]) @ rotations.mT, host.coarse.sheet.areas[chosen]
    gaps = gaps + to_host(problem.ease)
    return [_Hat(offsets[k], gaps[k], areas / areas.sum(), tops[k], radii[k] / old_radii[k]) for k in range(count)]


def _skulls(bodies: BodyBatch, rotations: Array) -> tuple[Array, Array]:
    """(B, 3) the top of each skull, and (B,) its radius. Medians of rays from its middle leave out ears and muzzles."""
    angles = np.linspace(0, np.pi, 16, endpoint=False)
    level = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
    rays = np.vstack([level, -level, unit(level * 0.3 + [0, 1, 0]), unit(level * -0.3 + [0, 1, 0])]) @ rotations.mT
    middles, up = np.array([body.head_middle for body in bodies.rows]), rotations[..., 1]
    for _ in range(4):
        origins, directions = (to_device(part, bodies.index.device) for part in (middles[:, None] + 0 * rays, rays))
        hits = bodies.cast(origins, directions)
        around, above = np.split(to_host(hits.distances), 2, 1)
        radii, heights = np.median(around, 1).clip(0.02), np.median(above, 1)
        tops = middles + up * heights[:, None]
        centring = 2 * (rays[:, : around.shape[1]] * around.clip(0, 1.3 * radii[:, None])[..., None]).mean(1)
        middles = tops + centring - up * radii[:, None]
    return tops, radii
