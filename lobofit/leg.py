"""One way of a batch's refit: every layer of an outfit, from its sources to its targets."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import apply, to_device
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Rest
from lobofit.batch.problem import Guess, Problem
from lobofit.fit.solver import finish_draped, solve, solve_roughly
from lobofit.mesh.repair import WorkingCopy
from lobofit.model.settings import Settings
from lobofit.model.space import Placement
from lobofit.paper import solver as paper
from lobofit.prepare.body import Body
from lobofit.priors.hats import tangled_hats
from lobofit.rig.bone_map import BoneMap


@dataclass(frozen=True, eq=False)
class Dressed:
    positions: Tensor  # (B, W, 3) the working copy, in each target's standard space
    guesses: list[Guess]  # for each layer, to start other poses from
    ends: list[float]  # when each layer was done, by `time.perf_counter`
    tangles: Array  # (B,) vertices that the fast solver could not untangle
    tangled_hats: Array  # (B,) whether any of those are a hat's


@dataclass(frozen=True, eq=False)
class Leg:
    settings: Settings
    rest: Rest
    points: Tensor  # (B or 1, N, 3) the layers' own vertices, in their source's own space
    sources: BodyBatch
    targets: BodyBatch
    bones: Sequence[BoneMap]
    guesses: Sequence[Guess] | None = None  # for each layer
    since_guess: Tensor | None = None
    draped: Sequence[Tensor] | None = None  # each layer's coarse cloth, where `rest` is the rest fits
    attempt: int = 0
    tangled_hats: Array | bool = False  # in the first attempt
    backward: bool = False  # whether its sources wear results, whose ease it takes out again

    @cached_property
    def _bones(self) -> BoneMap:
        return BoneMap._make(to_device(part, self.points.device) for part in zip(*self.bones, strict=True))

    def problem(self, number: int, dressed: Tensor) -> Problem:
        start = self.guesses[number] if self.guesses else None, self.since_guess
        ease = 0 if self.draped else self.rest.layers[number].layer.host.ease  # a rest fit has it already
        eases = (-ease / self.sources.sizes if self.backward else ease / self.targets.sizes)[:, None]
        pairs, tries = (self.sources, self.targets, self._bones), (self.attempt, self.tangled_hats)
        return Problem(self.rest, number, dressed, *pairs, self.settings.fast, eases, *tries, *start)

    def dress(self, guesses_only: bool = False) -> Dressed:
        """Inner layer to outer. For its guess alone, the outermost needs only the coarse stage."""
        dressed = self.rest.positions.expand(count := len(self.targets), -1, -1).clone()
        found = Dressed(dressed, [], [], np.zeros(count, int), np.zeros(count, bool))
        for number, layer in enumerate(rest.layer for rest in self.rest.layers):
            if self.draped:
                cloth = finish_draped(self.problem(number, dressed), self.draped[number])
            elif self.settings.solver == "paper":
                cloth = torch.stack([self._published(number, dressed, row) for row in range(len(dressed))])
            else:
                rough = guesses_only and number == len(self.rest.layers) - 1
                state = (solve_roughly if rough else solve)(problem := self.problem(number, dressed))
                found.guesses.append(state.guess)
                if state.fine is None:
                    break
                cloth = state.fine
                found.tangles[:] += state.tangles
                if np.any(state.tangles):
                    found.tangled_hats[:] |= tangled_hats(problem, cloth)
            dressed[:, layer.vertex_ids] = torch.where(layer.loose[:, None], cloth, dressed[:, layer.vertex_ids])
            if dressed.is_cuda:
                torch.cuda.synchronize(dressed.device)
            found.ends.append(time.perf_counter())
        return found

    def _published(self, number: int, dressed: Tensor, row: int) -> Tensor:
        pair = self.sources.rows[row], self.targets.rows[row]
        return paper.solve(self.rest, number, dressed, row, *pair, self.settings.paper)

    def own_vertices(self, copy: WorkingCopy, dressed: Tensor) -> Tensor:
        """(B, N, 3) in the targets' own space. Split seams come back shut."""
        index = to_device(copy.index, dressed.device)
        vertices = dressed[:, index]
        if copy.unused.any():  # such a vertex keeps its offset from the nearest used one
            offsets = standard(self.sources.rows, self.points) - self.rest.positions[:, index]
            vertices = vertices + offsets * to_device(copy.unused[:, None], dressed.device)
        return _placed([body.standard.inverse() for body in self.targets.rows], vertices)


def standard(bodies: Sequence[Body], points: Tensor) -> Tensor:
    """(B or 1, N, 3) points, from each body's own space to its standard one."""
    return _placed([body.standard for body in bodies], points)


def _placed(placements: Sequence[Placement], points: Tensor) -> Tensor:
    matrices = to_device([placement.matrix() for placement in placements], points.device)[:, None]
    return apply(matrices[..., :3, :3], points) + matrices[..., :3, 3]
