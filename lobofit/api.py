"""The public functions, from loaded files or arrays to arrays. Each checks its arguments and calls `method`."""

import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace
from math import isfinite, nan
from typing import Unpack

import numpy as np

from lobofit import method
from lobofit.backend.arrays import Array
from lobofit.backend.devices import choose_device, rows_that_fit
from lobofit.batch.bodies import TargetBatch
from lobofit.batch.cloth_on_body import ClothOnBody
from lobofit.batch.fit import Fit
from lobofit.batch.splitting import outcomes_of, row_bytes
from lobofit.constants.cloth import WeightFitting
from lobofit.constants.numerics import Gpu
from lobofit.errors import InputError
from lobofit.io.alterations import Alterations, alter
from lobofit.io.indices import Fit as Region
from lobofit.io.indices import Pins, resolve_fit, resolve_pins
from lobofit.io.results import checked_vertices
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Fabric, Material, fabric_of
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.result import Metrics, Outcome, Result
from lobofit.model.settings import Settings
from lobofit.prepare import limbs
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.clip import correct_clip_frame
from lobofit.prepare.cycle import Cycle
from lobofit.prepare.garment import prepare, prepare_garment
from lobofit.prepare.outfit import outfit_of
from lobofit.prepare.path import path_into
from lobofit.prepare.sewing import GarmentOnSource, find_garments
from lobofit.prepare.stance import match_stance
from lobofit.prepare.target import Target
from lobofit.rig.animated import AnimatedAvatar
from lobofit.rig.playback import in_motion
from lobofit.sequences import simulate_loop
from lobofit.skin_weights import fit_skin_weights


def refit(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    *,
    fit: Region = None,
    cycle: bool = False,
    settings: Settings | None = None,
    **alterations: Unpack[Alterations],
) -> Result:
    """Fit a garment made for `source` to `target`, in the pose that the target is in, with no gravity."""
    garment = alter(garment, **alterations)
    return refit_layers([garment], source, target, fits=[fit], cycle=cycle, settings=settings)[0]


def refit_layers(
    garments: Sequence[Garment],
    source: Avatar | Sequence[Avatar],
    target: Avatar,
    *,
    fits: Sequence[Region] | None = None,
    cycle: bool = False,
    settings: Settings | None = None,
) -> list[Result]:
    """`refit` for an outfit, innermost layer first. `source` is that of all layers, or a list with each one's."""
    settings = settings or Settings()
    cloth = prepare_source(garments, source, settings, fits)
    return _raising(method.evaluate(_fit(cloth, [target], settings, cycle), cycle=cycle)[0])


def refit_many(
    garment: Garment,
    source: Avatar,
    targets: Sequence[Avatar],
    fit: Region = None,
    cycle: bool = False,
    settings: Settings | None = None,
    *,
    batch: int | None = None,
    **alterations: Unpack[Alterations],
) -> list[Result]:
    """Fit a garment to each of several targets, `batch` at a time: by default, as many as suit the device.

    A target that cannot be dressed gets a warning, and a result whose `error` says why.
    """
    if batch is not None and batch < 1:
        raise InputError(f"batch: {batch} must be above zero", named=True)
    targets = list(targets)
    settings = settings or Settings()
    cloth = prepare_source([alter(garment, **alterations)], source, settings, [fit], refits=len(targets))
    body_faces = max((len(target.faces) for target in targets), default=0)
    batch = batch or rows_that_fit(cloth.device, row_bytes(cloth.garment, body_faces))

    def solve(rows: list[int]) -> list[Outcome]:
        result = _fit(cloth, [targets[row] for row in rows], settings, cycle, first=rows[0] == 0)
        return method.evaluate(result, cycle=cycle)

    results: list[Result] = []
    for start in range(0, len(targets), batch):
        for outcome in outcomes_of(solve, range(len(targets))[start : start + batch]):
            results.append(_failed(cloth, outcome, len(results)) if isinstance(outcome, Exception) else outcome[0])
    return results


def drape(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    posed: Avatar,
    *,
    material: Material = "cotton",
    pinned: Pins = None,
    fit: Region = None,
    cycle: bool = False,
    settings: Settings | None = None,
    **alterations: Unpack[Alterations],
) -> Result:
    """Fit a garment made for `source` to `target` at rest, and let it hang on `posed`, a pose of that target."""
    garments = [alter(garment, **alterations)]
    return drape_layers(
        garments, source, target, posed, materials=[material], pins=[pinned], fits=[fit], cycle=cycle, settings=settings
    )[0]


def drape_layers(
    garments: Sequence[Garment],
    source: Avatar | Sequence[Avatar],
    target: Avatar,
    posed: Avatar,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    fits: Sequence[Region] | None = None,
    cycle: bool = False,
    settings: Settings | None = None,
) -> list[Result]:
    """`drape` for an outfit, innermost layer first."""
    if target.skeleton.rest_size and not posed.skeleton.rest_size:
        raise InputError(f"{target.name}: `target` is posed and `posed` is not. Give them the other way round.", True)
    body = posed_body(posed, target)
    settings = settings or Settings()
    cloth = prepare_source(garments, source, settings, fits, materials, pins)
    posed_targets = TargetBatch.of([Target.of(cloth.garment.source, body)], cloth.device)
    rest_fit = _fit(cloth, [target], settings, cycle)
    draped = method.drape(rest_fit, posed_targets, [path_into(body)]).with_overhead(rest_fit.seconds.sum())
    if settings.wrinkles:
        draped = method.wrinkle(draped, rest_fit)
    return _raising(method.evaluate(draped, rest_fit, cycle, settings.wrinkles)[0])


def simulate(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    poses: Iterable[Avatar],
    fps: float,
    *,
    material: Material = "cotton",
    pinned: Pins = None,
    fit: Region = None,
    settings: Settings | None = None,
    loop: bool = False,
    **alterations: Unpack[Alterations],
) -> Iterator[Result]:
    """A result for each of some poses of `target`, which are the frames of one motion. Each is made when asked for.

    For an `AnimatedAvatar` named `shot`, give `shot.rest, shot, shot.fps`.
    With `loop`, the last frame leads into the first.
    """
    garment = alter(garment, **alterations)
    frames = simulate_layers(
        [garment],
        source,
        target,
        poses,
        fps,
        materials=[material],
        pins=[pinned],
        fits=[fit],
        settings=settings,
        loop=loop,
    )
    return (layers[0] for layers in frames)


def simulate_layers(
    garments: Sequence[Garment],
    source: Avatar | Sequence[Avatar],
    target: Avatar,
    poses: Iterable[Avatar],
    fps: float,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    fits: Sequence[Region] | None = None,
    settings: Settings | None = None,
    loop: bool = False,
) -> Iterator[list[Result]]:
    """`simulate` for an outfit, innermost layer first."""
    if not (isfinite(fps) and fps > 0):
        raise InputError(f"fps: {fps} must be above zero", named=True)
    settings = settings or Settings()
    cloth = prepare_source(garments, source, settings, fits, materials, pins)

    def dressed(posed: Avatar) -> Target:
        return Target.of(cloth.garment.source, posed_body(posed, target))

    def fits_of(rest_fit: Fit) -> Iterator[Fit]:
        if not loop:
            return method.simulate(rest_fit, ([dressed(posed)] for posed in poses), 1 / fps, wrinkles=settings.wrinkles)
        cyclic = poses if isinstance(poses, AnimatedAvatar) else list(poses)
        cycle = Cycle.of(cyclic.__getitem__, len(cyclic))
        return simulate_loop(
            rest_fit, lambda _, frame: dressed(cyclic[frame]), [cycle], len(cyclic), 1 / fps, wrinkles=settings.wrinkles
        )

    def results() -> Iterator[list[Result]]:
        rest_fit = _fit(cloth, [target], settings)
        overhead = rest_fit.seconds.sum()
        for frame in fits_of(rest_fit):
            yield _raising(method.evaluate(frame.with_overhead(overhead), rest_fit, wrinkles=settings.wrinkles)[0])
            overhead = 0.0

    return results()


def fit_weights(
    garments: Sequence[Garment],
    vertices: Sequence[Array],
    target: Avatar,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    settings: Settings | None = None,
) -> list[Array]:
    """(V, J) skin weights, four a vertex, for each layer of an outfit whose refitted `vertices` are on `target`."""
    if not garments:
        raise InputError("garments: give at least one layer", named=True)
    fitted = [
        replace(garment, vertices=points, ease=0.0, length=1.0, rigid=None)
        for garment, points in zip(garments, checked_vertices(garments, vertices), strict=True)
    ]
    fits = ["all"] * len(fitted)
    for_drapes = Settings(device=(settings or Settings()).device, spacing=WeightFitting.DRAPE_SPACING)
    cloth = prepare_source(fitted, target, for_drapes, fits, materials, pins, together=True)
    return fit_skin_weights(prepare(fitted, body_of(target), fits, WeightFitting.SPACING), cloth)


def pose(avatar: Avatar, motion: Motion, frame: float) -> Avatar:
    """The avatar in one frame of any rig's motion."""
    return replace(in_motion(avatar, motion, frame), unmended=True)


def match_pose(avatar: Avatar, like: Avatar) -> Avatar:
    """The avatar with its limbs pointing as another's do, and its heels raised as far."""
    return match_stance(avatar, like)


def clear_limbs(posed: Avatar, rest: Avatar) -> Avatar:
    """A pose of the avatar `rest`, with its limbs turned out of its trunk and of each other, and off the floor."""
    mended = limbs.clear_limbs(body_of(rest), posed_body(posed, rest).avatar).avatar
    return replace(mended, unmended=False)


def pose_in_clip(avatar: Avatar, motion: Motion, frame: float) -> Avatar:
    """`pose` and then `clear_limbs`, with a correction that changes smoothly from each frame to the next."""
    return correct_clip_frame(body_of(avatar), motion, frame).avatar


def prepare_source(
    garments: Sequence[Garment],
    source: Avatar | Sequence[Avatar],
    settings: Settings,
    fits: Sequence[Region] | None = None,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    refits: int = 1,
    together: bool = False,
) -> ClothOnBody:
    """Check the arguments, prepare the outfit, and put it on the device that suits so many refits.

    With `together`, and for the paper's solver, layers of one source are solved together even if they are not sewn.
    """
    if not garments:
        raise InputError("garments: give at least one layer", named=True)
    fits = fits or [None] * len(garments)
    sources = source if isinstance(source, Sequence) else [source] * len(garments)
    for name, given in {"source": sources, "fits": fits, "materials": materials, "pins": pins}.items():
        if given is not None and (isinstance(given, str) or len(given) != len(garments)):
            raise InputError(f"{name}: give a list with one for each of the {len(garments)} layers", named=True)
    fabrics = [fabric_of(material) for material in materials or [Fabric()] * len(garments)]
    pinned = list(map(resolve_pins, pins or [None] * len(garments), garments))
    if faults := list(settings.faults()):
        raise InputError("; ".join(faults), named=True)
    if settings.solver == "paper" and any(garment.ease or garment.rigid is not None for garment in garments):
        raise InputError("`ease` and `rigid` need `solver: fast`: the published method has neither", named=True)
    # The paper's ten thousand steps outweigh starting a GPU.
    device = choose_device(settings.device, Gpu.MIN_REFITS if settings.solver == "paper" else refits)
    regions = map(resolve_fit, fits, garments)
    started = time.perf_counter()
    layers = list(map(GarmentOnSource.of, garments, map(body_of, sources)))
    found = find_garments(layers, together or settings.solver == "paper")
    prepared = outfit_of(
        [prepare_garment(own, [next(regions) for _ in own.layers], settings.spacing, len(found) > 1) for own in found]
    )
    prepared = replace(prepared, seconds=time.perf_counter() - started)
    return ClothOnBody.of(prepared.with_fabrics(fabrics, pinned), device)


def posed_body(posed: Avatar, rest: Avatar) -> Body:
    if posed.vertices.shape != rest.vertices.shape or posed.skeleton.names != rest.skeleton.names:
        raise InputError(f"{posed.name}: it is not a pose of {rest.name}. Make it with `pose`.", named=True)
    size = posed.skeleton.rest_size or rest.skeleton.size  # a shot may scale its body
    skeleton = replace(posed.skeleton, rest_size=size)
    return Body(replace(posed, skeleton=skeleton, colliders=posed.colliders or rest.colliders), body_of(rest))


def _fit(
    cloth: ClothOnBody, avatars: Sequence[Avatar], settings: Settings, cycle: bool = False, first: bool = True
) -> Fit:
    """Its runtime includes building the bodies' trees and, in a garment's `first` batch, preparing the garment."""
    rows = [Target.of(cloth.garment.source, body_of(avatar), cycle) for avatar in avatars]
    started = time.perf_counter()
    targets = TargetBatch.of(rows, cloth.device)
    overhead = time.perf_counter() - started + (cloth.seconds if first else 0)
    return method.fit(cloth, targets, settings).with_overhead(overhead)


def _raising(outcome: Outcome) -> list[Result]:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _failed(cloth: ClothOnBody, error: Exception, number: int) -> Result:
    warnings.warn(f"target {number} was not dressed: {error}", RuntimeWarning, stacklevel=3)
    return Result(
        vertices=np.full(cloth.garment.points.shape, nan),
        metrics=Metrics(*[nan] * len(fields(Metrics))),
        fit=cloth.garment.layers[0].region,
        device=str(cloth.device),
        crossed=np.zeros(0, int),
        batch_size=0,
        error=str(error),
    )
