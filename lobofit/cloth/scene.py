"""Cloth on bodies that move."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, to_device, to_host
from lobofit.batch.cloth_on_body import Rest
from lobofit.cloth.collide_body import MovingSkin
from lobofit.cloth.model import Cloth
from lobofit.cloth.skinning import Skinned
from lobofit.cloth.step import Simulation
from lobofit.energy.shape import edge_shapes
from lobofit.mesh.topology import joined
from lobofit.model.roles import ROLES
from lobofit.prepare.body import Body
from lobofit.prepare.path import Path

# A vertex keeps its rest distance from the skin, up to this share of its longest edge, so its faces clear it too.
_SAG = 0.3
_LEAST_MARGIN, _CAPS = 0.002, (0.006, 0.02)  # metres; and the range of that limit


class Worn:
    """It starts as the rest fits, at the first waypoints of some posed bodies' paths."""

    def __init__(self, cloth: Cloth, fitted: Rest, bodies: Sequence[Body], paths: Sequence[Path], step: float) -> None:
        self.device = device = fitted.positions.device
        rest = torch.cat([layer.coarse.positions for layer in fitted.layers], 1)
        self._margins = _margins(cloth, rest, torch.cat([layer.coarse.signed_distances for layer in fitted.layers], 1))
        first, last = (to_device([path.moves[k] for path in paths], device) for k in (0, -1))

        at_rest = [body.rest.solid.vertices for body in bodies if body.rest]
        self._body = Skinned.of(at_rest, [body.weights for body in bodies], device)
        posed, faces = joined((body.solid.vertices, body.solid.faces) for body in bodies)
        # What a pose has that its roles' moves do not give, such as bent fingers.
        self._detail = to_device(posed, device) - self._body.moved(last)
        face_starts = np.cumsum([0, *(len(body.solid.faces) for body in bodies)])
        self._skin = MovingSkin(self._body.moved(first), to_device(faces, device), face_starts)

        hips, up = first[:, 0], to_device([body.standard.rotation[:, 1] for body in bodies], device)
        self.cloth = Simulation(cloth, rest, apply(hips[:, None, :3, :3], rest) + hips[:, None, :3, 3], up, step)
        weights = to_host(torch.cat([layer.weights for layer in fitted.layers], 1)).copy()
        weights[:, cloth.hats] = np.eye(len(ROLES))[ROLES.index("Head")]
        pins = to_host(self.cloth.pins)
        self._pins = Skinned.of(list(to_host(rest)[:, pins]), list(weights[:, pins]), device)

    def advance(self, paths: Sequence[Path], waypoint: int, steps: int, detail: Array) -> None:
        """On to a waypoint. A body whose path is shorter stays at its end. `detail` is (B,), from 0 to 1."""
        ends, cloth = np.array([len(path.moves) - 1 for path in paths]), self.cloth
        reached = [(path.moves[k], path.floors[k]) for path, k in zip(paths, ends.clip(0, waypoint), strict=True)]
        moves, floors = (to_device(part, self.device) for part in zip(*reached, strict=True))
        ahead = self._body.moved(moves) + self._detail * to_device(detail, self.device)[self._body.rows, None]
        cloth.floors.copy_(floors)
        self._skin.find(cloth.going, cloth.positions, self._margins, ahead, steps, cloth.planes)
        cloth.advance(steps, self._pins.moved(moves).view(len(paths), len(cloth.pins), 3))
        self._skin.move(ahead, np.flatnonzero(waypoint <= ends))


def _margins(cloth: Cloth, rest: Tensor, distances: Tensor) -> Tensor:
    edges = to_device(cloth.edges, rest.device)
    lengths, longest = edge_shapes(rest, edges[None]).rest, torch.zeros_like(distances)
    for ends in edges.long().T:
        longest.scatter_reduce_(1, ends.expand_as(lengths), lengths, "amax")
    return distances.clamp(min=_LEAST_MARGIN).minimum((_SAG * longest).clamp(*_CAPS))
