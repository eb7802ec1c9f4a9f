"""The method. Read this file first.

Each function works on a batch: one garment on B bodies, as tensors on one device. A row of a run is one of

    at rest      evaluate(fit(source, targets))
    posed        evaluate(fit(source, posed, start=rest_fit.warm_start), rest_fit)
    draped       evaluate(wrinkle(drape(rest_fit, posed, paths), rest_fit), rest_fit)
    simulated    evaluate(frame, rest_fit) for each frame of simulate(rest_fit, frames, dt)
    cached       evaluate(fit(source.in_frames(frames), posed, start=warm_start(source, first_frame)))

where `rest_fit` is `fit` on the same bodies at rest. An outfit's `fit` is the `stack` of its garments' own fits.
No row's result depends on the others in its batch. `sequences` steadies cached frames, and closes loops.
"""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.tensors import all_finite, norm, row_means, to_host
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.fit import Fit, LayerFit, WarmStart
from lobofit.batch.layers import solve_layers
from lobofit.batch.problem import Problem
from lobofit.batch.skin import DistanceCache
from lobofit.batch.splitting import bisecting
from lobofit.cloth.detail import blend_near, for_frames, restore_detail
from lobofit.cloth.scene import ClothScene
from lobofit.cloth.sequence import SequenceSimulator
from lobofit.cloth.settle import settle
from lobofit.cloth.wrinkles import CarriedWrinkles, buckle
from lobofit.constants.cloth import Drape, Step, Wrinkles
from lobofit.constants.fit import Coarse
from lobofit.fit.coarse import solve_coarse
from lobofit.fit.fine import solve_fine
from lobofit.fit.initialise import initialise
from lobofit.fit.prior import Prior, Stage, project
from lobofit.fit.stacking import in_order
from lobofit.metrics.intersections import is_clean
from lobofit.metrics.measure import measure_layer
from lobofit.metrics.shape import keeps_lengths
from lobofit.model.result import Outcome
from lobofit.model.settings import Settings
from lobofit.paper import solver as paper
from lobofit.prepare.buckling import coarseness_notes
from lobofit.prepare.path import Path
from lobofit.prepare.target import Target
from lobofit.priors import priors_for
from lobofit.untangle.detect import tangled_vertices
from lobofit.untangle.resolve import untangle


def fit(source: ClothOnBody, targets: TargetBatch, settings: Settings, start: WarmStart | None = None) -> Fit:
    """Fit a garment to bodies by geometry alone, keeping its shape and its gaps to the skin.

    Whether cloth passes through itself in a crease is partly chance. So without a warm `start`, a row that stays
    tangled is solved again with other contact stiffnesses, and the least tangled attempt stands. Priors may give way
    in those attempts.
    """
    if source.garments:
        alone = [fit(own, targets.from_sources(own.bodies), settings) for own in source.garments]
        return stack(source, alone)
    first = solve_layers(_layer_solver(settings, start), source, targets, settings)

    def again(attempt: int, rows: list[int]) -> Fit:
        def solve(problem: Problem) -> LayerFit:
            assert first.tangled is not None
            return fit_layer(
                replace(problem, attempt=attempt, tangled=first.tangled[rows][:, problem.layer.vertex_ids])
            )

        return solve_layers(solve, source, targets.subset(rows), settings)

    best = first
    for attempt in range(1, 1 if start else len(Coarse.COLD_STIFFNESS)):
        worthwhile = (best.tangles > 0) & ((best.tangles < Coarse.NEARLY_CLEAN) | (attempt <= Coarse.SURE_RETRIES))
        for rows, retry in _retries(partial(again, attempt), worthwhile):
            best = best.improved_by(retry, rows, retry.finite & (retry.tangles < best.tangles[rows]))
    return best


def fit_layer(problem: Problem, start: WarmStart | None = None) -> LayerFit:
    """The fast solver, for one layer."""
    priors = priors_for(problem)
    coarse = solve_coarse(problem, priors, initialise(problem, priors, start))
    problem = problem.with_caught(problem.layer.embedding @ coarse.x)
    fine, known_distances = solve_fine(problem, coarse)
    fine = project(priors, fine, Stage.FINE)
    return _untangled(problem, priors, fine, known_distances)._replace(offsets=coarse.offsets)


def stack(outfit: ClothOnBody, alone: Sequence[Fit]) -> Fit:
    """Put garments that were each fitted alone to the same bodies over each other, in the order given."""
    started = time.perf_counter()
    targets = alone[0].targets
    ordered = in_order(outfit, targets.bodies, torch.cat([own.positions for own in alone], 1))

    def solve(problem: Problem) -> LayerFit:
        return _untangled(problem, priors_for(problem), ordered[:, problem.layer.vertex_ids], None)

    stacked = solve_layers(solve, outfit, targets, alone[0].settings)
    overhead = time.perf_counter() - started - stacked.seconds.sum()
    return replace(stacked, seconds=stacked.seconds + np.hstack([own.seconds for own in alone])).with_overhead(overhead)


def warm_start(source: ClothOnBody, targets: TargetBatch, settings: Settings) -> WarmStart | None:
    """`fit(...).warm_start` at less cost: the outermost layer needs its coarse solve only. The paper's has none."""

    def solve(problem: Problem) -> LayerFit:
        if problem.index < len(source.layers) - 1:
            return fit_layer(problem)
        priors = priors_for(problem)
        coarse = solve_coarse(problem, priors, initialise(problem, priors))
        return LayerFit(problem.rest.fine.positions, offsets=coarse.offsets)

    return None if settings.solver == "paper" else solve_layers(solve, source, targets, settings).warm_start


def drape(rest_fit: Fit, posed: TargetBatch, paths: Sequence[Path]) -> Fit:
    """Move each body along its path from rest into its pose, and let the cloth settle under gravity.

    A row that is not clean, or whose edges untangling has badly strained, is draped again at half the speed and
    with softer pins. That attempt stands only if it is sound.
    """
    best = first = _drape_once(rest_fit, posed, paths, is_retry=False)

    def again(rows: list[int]) -> Fit:
        slower = [paths[row].slower() for row in rows]
        return _drape_once(rest_fit.subset(rows), posed.subset(rows), slower, is_retry=True)

    for rows, retry in _retries(again, ~_is_sound(first, rest_fit)):
        best = best.improved_by(retry, rows, _is_sound(retry, rest_fit.subset(rows)))
    return best


def wrinkle(draped: Fit, rest_fit: Fit) -> Fit:
    """Let each layer whose mesh is fine enough buckle where the drape has compressed it.

    Wrinkles that cannot be untangled are smoothed out. If they still spoil a sound row, it stays as it was.
    """
    garment = draped.source.garment
    if not any(garment.can_wrinkle):
        return draped

    def solve(problem: Problem) -> LayerFit:
        smooth = draped.positions[:, problem.layer.vertex_ids]
        problem = problem.with_caught(smooth)
        priors = priors_for(problem)
        if not garment.can_wrinkle[problem.index]:
            return _untangled(problem, priors, smooth, None, smooth)
        buckled = project(priors, buckle(problem, smooth, draped.positions, Wrinkles.FROM_SMOOTH), Stage.FINE)
        sharp = _untangled(problem, priors, buckled, None, smooth)
        if sharp.tangled is None:
            return sharp
        smoothed = blend_near(problem, sharp.positions, smooth, sharp.tangled)
        return sharp.or_less_tangled(_untangled(problem, priors, smoothed, None, smooth))

    wrinkled = replace(_in_pose(solve, rest_fit, draped.targets), speeds=draped.speeds)
    better = _is_sound(wrinkled, rest_fit) | (wrinkled.finite & ~_is_sound(draped, rest_fit))
    return draped.improved_by(wrinkled, list(range(len(better))), better)


def simulate(
    rest_fit: Fit,
    frames: Iterable[Sequence[Target]],
    dt: float,
    wanted: Callable[[int], bool] = lambda number: True,
    wrinkles: bool = False,
) -> Iterator[Fit]:
    """Carry the cloth through frames that are `dt` seconds apart, from a drape on the first. There are no retries.

    Only the frames whose number is `wanted` are yielded. The others move just the coarse cloth, unless it has
    `wrinkles`: each frame's start from the last one's, so that they form and relax without shimmer.
    """
    rest_fit = replace(rest_fit, settings=for_frames(rest_fit.settings))
    can_wrinkle = wrinkles and any(rest_fit.source.garment.can_wrinkle)
    carried = CarriedWrinkles(rest_fit.as_source) if can_wrinkle else None
    simulator = None
    result = rest_fit
    started = time.perf_counter()
    for number, targets in enumerate(frames):
        bodies = [target.body for target in targets]
        if simulator is None:
            simulator = SequenceSimulator(rest_fit.as_source, bodies, dt, rest_fit.settings.spacing)
        else:
            simulator.advance(bodies)
        if not (carried or wanted(number)):
            continue
        posed = TargetBatch.of(targets, rest_fit.source.device)
        coarse = simulator.positions()
        if carried is None:
            result = _detail_and_untangle(rest_fit, posed, coarse)
        else:
            smooth, start = carried.advance(_by_layer(rest_fit, coarse), result.positions)
            if number == 0:
                result = wrinkle(_detail_and_untangle(rest_fit, posed, coarse), rest_fit)
            else:
                result = _wrinkled_frame(rest_fit, posed, coarse, smooth, start)
        if wanted(number):
            yield result.with_overhead(time.perf_counter() - started - result.seconds.sum())
            started = time.perf_counter()


def move_to(result: Fit, positions: Tensor, rest_fit: Fit | None = None) -> Fit:
    """The cloth at other (B, W, 3) positions near its own, untangled there. A drape needs its `rest_fit`."""

    def solve(problem: Problem) -> LayerFit:
        x = positions[:, problem.layer.vertex_ids]
        folds = None if rest_fit is None else result.positions[:, problem.layer.vertex_ids]
        problem = problem.with_caught(x)
        return _untangled(problem, priors_for(problem), x, None, folds)

    if rest_fit:
        return _in_pose(solve, rest_fit, result.targets)
    return solve_layers(solve, result.source, result.targets, result.settings)


def cycle_error(result: Fit) -> Tensor:
    """(B, L) each layer's mean distance from its source, in world metres, after refitting it back there.

    The way back knows only the result's shape and its target's skin. It takes the ease out again, and has no retries.
    """
    source = result.source
    if source.garments:
        return torch.cat([cycle_error(own) for own in result.by_garment()], 1)
    sources = result.targets.reversed(source.bodies_for(len(result.targets)).exact())
    less_ease = -1 / result.targets.bodies.sizes
    start = result.as_source.with_own_areas()
    back = solve_layers(_layer_solver(result.settings), start, sources, result.settings, less_ease)
    distances = norm(back.vertices - source.points).split(np.diff(source.garment.vertex_starts).tolist(), 1)
    return torch.stack([row_means(layer) for layer in distances], 1)


def evaluate(result: Fit, rest_fit: Fit | None = None, cycle: bool = False, wrinkles: bool = False) -> list[Outcome]:
    """Each row's layers with their metrics, on the host; or an error for a row that diverged.

    If `wrinkles` were asked for, a layer that is too coarse for them gets a note.
    """
    garment = result.source.garment
    cycle_errors = cycle_error(rest_fit if rest_fit and result.draped else result) if cycle else None
    notes = [coarseness_notes(layer, layer.source.size) if wrinkles else () for layer in garment.layers]
    layers = [measure_layer(result, index, rest_fit, cycle_errors, own) for index, own in enumerate(notes)]
    diverged = f"{', '.join(garment.names)}: the solver diverged. Check its weights."
    finite = to_host(all_finite(result.vertices))
    return [list(row) if ok else FloatingPointError(diverged) for ok, *row in zip(finite, *layers, strict=True)]


def _layer_solver(settings: Settings, start: WarmStart | None = None) -> Callable[[Problem], LayerFit]:
    return partial(paper.fit_layer, settings.paper) if settings.solver == "paper" else partial(fit_layer, start=start)


def _is_sound(posed: Fit, rest_fit: Fit) -> Array:
    """(B,) true for the rows that are clean, and whose edges have kept near their lengths."""
    return is_clean(posed) & keeps_lengths(posed, rest_fit)


def _drape_once(rest_fit: Fit, posed: TargetBatch, paths: Sequence[Path], is_retry: bool) -> Fit:
    started = time.perf_counter()
    dt = rest_fit.settings.spacing / Step.CFL_SPEED
    scene = ClothScene(rest_fit.as_source, posed.bodies.hosts, paths, dt, Drape.RETRY_PINS if is_retry else 1)
    speeds = settle(scene, paths)
    overhead = time.perf_counter() - started
    draped = _detail_and_untangle(rest_fit, posed, scene.solver.positions, smooth_tangles=is_retry)
    return replace(draped, speeds=speeds).with_overhead(overhead)


def _detail_and_untangle(rest_fit: Fit, posed: TargetBatch, coarse: Tensor, smooth_tangles: bool = False) -> Fit:
    """Restore the rest fit's detail on all layers' (B, C, 3) simulated coarse vertices, and untangle it."""
    by_layer = _by_layer(rest_fit, coarse)
    return _in_pose(lambda problem: _detailed(problem, by_layer[problem.index], smooth_tangles), rest_fit, posed)


def _detailed(problem: Problem, coarse: Tensor, smooth_tangles: bool = False) -> LayerFit:
    """For one layer. With `smooth_tangles` it also tries smoothing the new folds out round whatever stays tangled."""
    interpolated = problem.layer.embedding @ coarse
    problem = problem.with_caught(interpolated)
    priors = priors_for(problem)
    fine, known_distances = restore_detail(problem, coarse)
    fine = project(priors, fine, Stage.FINE)
    sharp = _untangled(problem, priors, fine, known_distances, interpolated)
    if not smooth_tangles or sharp.tangled is None:
        return sharp
    smooth = project(priors, restore_detail(problem, coarse, smooth=True)[0], Stage.FINE)
    smoothed = blend_near(problem, fine, smooth, sharp.tangled)
    return sharp.or_less_tangled(_untangled(problem, priors, smoothed, None, interpolated))


def _wrinkled_frame(rest_fit: Fit, posed: TargetBatch, coarse: Tensor, smooth: list[Tensor], start: Tensor) -> Fit:
    """Buckle each layer near its `smooth` positions, from the (B, W, 3) outfit with the last frame's wrinkles."""

    def solve(problem: Problem) -> LayerFit:
        if not problem.source.garment.can_wrinkle[problem.index]:
            return _detailed(problem, _by_layer(rest_fit, coarse)[problem.index])
        problem = problem.with_caught(smooth[problem.index])
        priors = priors_for(problem)
        buckled = buckle(problem, smooth[problem.index], start, Wrinkles.FROM_LAST_FRAME)
        carried = start[:, problem.layer.vertex_ids]
        return _untangled(problem, priors, project(priors, buckled, Stage.FINE), None, carried)

    return _in_pose(solve, rest_fit, posed)


def _by_layer(rest_fit: Fit, coarse: Tensor) -> Sequence[Tensor]:
    return coarse.split([len(rest.layer.samples) for rest in rest_fit.source.layers], 1)


def _in_pose(solve: Callable[[Problem], LayerFit], rest_fit: Fit, posed: TargetBatch) -> Fit:
    """Solve each layer with the rest fit as its rest state."""
    no_ease = torch.zeros_like(posed.bodies.sizes)  # the rest fit has it already
    solved = solve_layers(solve, rest_fit.as_source, posed, rest_fit.settings, no_ease)
    return replace(solved, source=rest_fit.source, draped=True)


def _untangled(
    problem: Problem,
    priors: Sequence[Prior],
    x: Tensor,
    known_distances: DistanceCache | None,
    fold_reference: Tensor | None = None,
) -> LayerFit:
    x, unresolved = untangle(problem, x, known_distances, fold_reference)
    x = project(priors, x, Stage.UNTANGLED)
    if not unresolved.any():
        return LayerFit(x)
    return LayerFit(x, tangled_vertices(problem, x) & problem.layer.tensor(unresolved)[:, None])


def _retries(solve: Callable[[list[int]], Fit], mask: Array) -> Iterator[tuple[list[int], Fit]]:
    """Further attempts at the rows of a (B,) mask, in groups. A row whose attempt raises is left out, and warned of."""
    for rows, retry in bisecting(solve, np.flatnonzero(mask).tolist()) if mask.any() else ():
        if isinstance(retry, Exception):
            warnings.warn(f"a retry failed, so the earlier result stands: {retry!r}", RuntimeWarning, stacklevel=2)
        else:
            yield rows, retry
