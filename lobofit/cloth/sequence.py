"""Cloth that is carried on from frame to frame of a motion. Only the present is held, so memory does not grow."""

from collections.abc import Sequence
from math import ceil

import numpy as np
from torch import Tensor

from lobofit.backend.tensors import apply, to_device
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.cloth.scene import ClothScene
from lobofit.cloth.settle import settle
from lobofit.constants.cloth import Drape, Step
from lobofit.prepare.body import Body
from lobofit.prepare.path import path_between, path_into


class SequenceSimulator:
    """Each row is simulated in its first frame's standard space, so that the body's travel gives the cloth inertia."""

    def __init__(self, rest_state: ClothOnBody, first: Sequence[Body], frame_time: float, spacing: float) -> None:
        """The cloth starts draped and at rest on the `first` frame's bodies. Frames are `frame_time` seconds apart."""
        self._bodies = first
        self._spaces = [body.standard for body in first]
        self._substeps = ceil(frame_time * Step.CFL_SPEED / spacing)
        self._min_waypoints = ceil(frame_time / Drape.WAYPOINT - 1e-6)
        paths = [path_into(body) for body in first]
        self._scene = ClothScene(rest_state, first, paths, frame_time / self._substeps)
        settle(self._scene, paths)

    def advance(self, bodies: Sequence[Body]) -> None:
        """Move on to the next frame. Each row shares the frame's substeps out among its own waypoints."""
        moves = zip(self._bodies, bodies, self._spaces, strict=True)
        paths = [path_between(before, after, space, self._min_waypoints) for before, after, space in moves]
        substeps = np.zeros((max(len(path.moves) for path in paths) - 1, len(paths)), int)
        for row, path in enumerate(paths):
            shares = np.diff(np.linspace(0, self._substeps, len(path.moves)).round())
            substeps[: len(shares), row] = shares.clip(Drape.MIN_SUBSTEPS)
        placed = zip(bodies, self._spaces, strict=True)
        self._scene.aim([space(body.standard.inverse()(body.solid.vertices)) for body, space in placed], paths)
        for waypoint, counts in enumerate(substeps, 1):
            self._scene.advance(paths, waypoint, counts, Drape.AIR_DRAG, np.ones(len(paths)))
        self._bodies = bodies

    def positions(self) -> Tensor:
        """(B, C, 3) in the present frame's standard space."""
        spaces = zip(self._bodies, self._spaces, strict=True)
        changes = [body.standard.matrix() @ space.inverse().matrix() for body, space in spaces]
        matrices = to_device(changes, self._scene.device)[:, None]
        return apply(matrices[..., :3, :3], self._scene.solver.positions) + matrices[..., :3, 3]
