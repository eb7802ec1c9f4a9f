"""A prepared garment on a device, fitted to batches of targets, poses and frames."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from lobofit.backend import kernels
from lobofit.backend.devices import out_of_memory
from lobofit.backend.tensors import norm, row_means, to_device
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Fitted, Rest
from lobofit.cloth.model import Cloth, outfit_cloth
from lobofit.cloth.scene import Worn
from lobofit.cloth.settle import drape
from lobofit.cloth.step import SOUND
from lobofit.leg import Leg, standard
from lobofit.metrics.measure import measure
from lobofit.metrics.outcomes import outcomes
from lobofit.model.result import Outcome
from lobofit.model.settings import Settings
from lobofit.prepare.body import Body
from lobofit.prepare.garment import PreparedGarment
from lobofit.prepare.path import Path
from lobofit.prepare.target import Target
from lobofit.references import References
from lobofit.retry import with_fresh_starts, with_second_tries

Gather = Callable[[list[Body], torch.device], BodyBatch]
_BYTES_A_VERTEX, _BYTES_A_FACE = 1500, 550  # of the cloth and of the body, that one row needs at its peak


class Outfit:
    def __init__(self, garment: PreparedGarment, settings: Settings, device: torch.device) -> None:
        kernels.load(device)
        self.garment, self.settings, self.device = garment, settings, device
        self.references = References(lambda: self.rest, self.leg)
        self.unbilled = garment.seconds  # seconds that go into the next batch's runtime

    @cached_property
    def rest(self) -> Rest:
        return Rest.of(self.garment, self.device)

    @cached_property
    def _source(self) -> BodyBatch:
        return BodyBatch([self.garment.source], self.device)

    @cached_property
    def _cloth(self) -> Cloth:
        return outfit_cloth(self.garment)

    def row_bytes(self, body_faces: int, draped: bool = False) -> int:
        """A draped row also holds its body at rest and on the way, and its own rest shape."""
        return (1 + draped) * (_BYTES_A_VERTEX * len(self.garment.copy.vertices) + _BYTES_A_FACE * body_faces)

    def refit(
        self, targets: Sequence[Target], gather: Gather = BodyBatch, draped: Tensor | None = None
    ) -> list[Outcome]:
        """One batch. Its targets must be of one `kind`.

        If it runs out of memory or raises, it is halved and tried again, so that a fault costs only its own row.
        `gather` brings the bodies to the device, and may keep them for another garment. `draped` is a single
        target's coarse cloth, where that is already known.
        """
        try:
            return with_second_tries(targets, self._refit(targets, gather, draped), partial(self._refit, attempt=1))
        except Exception as error:
            if "CUDA error" in str(error) and not out_of_memory(error):
                raise  # this process cannot use its GPU again
            if len(targets) == 1:
                return [error.with_traceback(None) if out_of_memory(error) else error]
        torch.cuda.empty_cache()
        half = len(targets) // 2
        return self.refit(targets[:half], gather) + self.refit(targets[half:], gather)

    def _refit(
        self,
        targets: Sequence[Target],
        gather: Gather = BodyBatch,
        draped: Tensor | None = None,
        attempt: int = 0,
    ) -> list[Outcome]:
        started, there = time.perf_counter() - self.unbilled, self.leg(targets, gather)
        references, paths = [t.reference for t in targets if t.reference], [t.path for t in targets if t.path]
        fitted, figures = self.references.fitted(references) if references and not targets[0].frame else None, {}
        if paths:
            draped, speeds = drape(
                self.worn(references, there.targets.rows, paths, self.settings.spacing / SOUND), paths
            )
            figures["cloth_speed"] = [to_device(speeds, self.device) * there.targets.sizes] * len(self.garment.layers)
        way = replace(self._way(targets, there, fitted, draped), attempt=attempt)
        dressed, self.unbilled = with_fresh_starts(targets, way, self.leg), 0.0
        self.references.remember(targets, dressed)
        vertices = there.own_vertices(self.garment.copy, dressed.positions)
        measured = measure(there.rest, there.sources, dressed.positions, there.targets, fitted)
        if targets[0].backward:
            figures["cycle_error"] = self._cycle_errors(targets, there, dressed.positions, vertices)
        at_rest = fitted and replace(there, targets=fitted.bodies).own_vertices(
            self.garment.copy, fitted.rest.positions
        )
        seconds = np.diff([started, *dressed.ends]) / len(targets)
        return outcomes(self.garment, vertices, at_rest, measured.with_figures(**figures), seconds)

    def leg(self, targets: Sequence[Target], gather: Gather = BodyBatch) -> Leg:
        """From the source to the targets."""
        if frames := [target.frame for target in targets if target.frame]:
            sources = BodyBatch([frame.source for frame in frames], self.device)
            points = to_device([self.garment.in_frame(frame.points, frame.source) for frame in frames], self.device)
            positions = standard(sources.rows, points)[:, to_device(self.garment.copy.originals, self.device)]
            rest = self.rest.in_frames(positions, sources)
        else:
            sources, rest = self._source.repeated(len(targets)), self.rest
            points = to_device(self.garment.points[None], self.device)
        bodies, bones = gather([target.body for target in targets], self.device), [target.forward for target in targets]
        return Leg(self.settings, rest, points, sources, bodies, bones)

    def _way(self, targets: Sequence[Target], there: Leg, fitted: Fitted | None, draped: Tensor | None) -> Leg:
        """The leg that starts from the targets' references."""
        if fitted and draped is not None:
            layers = draped.split([len(layer.proxy.samples) for layer in self.garment.layers], 1)
            return replace(there, rest=fitted.rest, sources=fitted.bodies, draped=layers)
        if (references := [t.reference for t in targets if t.reference]) and self.settings.solver == "fast":
            turned = to_device([target.from_reference for target in targets], self.device)
            return replace(there, guesses=self.references.guesses(references), since_guess=turned)
        return there

    def worn(self, references: Sequence[Target], bodies: Sequence[Body], paths: Sequence[Path], step: float) -> Worn:
        """The rest fits, about to move into some poses."""
        return Worn(self._cloth, self.references.fitted(references).rest, bodies, paths, step)

    def _cycle_errors(self, targets: Sequence[Target], there: Leg, dressed: Tensor, vertices: Tensor) -> list[Tensor]:
        """(B,) for each layer. The way back starts from the result's shape and its target's skin alone."""
        exact = [target.frame.exact for target in targets if target.frame and target.frame.exact]
        homes, bones = BodyBatch(exact, self.device) if exact else there.sources, [t.backward for t in targets]
        worn = there.rest.worn_by(dressed, there.targets)
        back = Leg(self.settings, worn, vertices, there.targets, homes, list(filter(None, bones)), backward=True)
        distances = norm(back.own_vertices(self.garment.copy, back.dress().positions) - there.points)
        return [row_means(layer) for layer in distances.split(np.diff(self.garment.vertex_starts).tolist(), 1)]
