"""Refits, from arrays or loaded files to arrays."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from math import nan
from typing import Unpack

import numpy as np

from lobofit.backend.devices import GPU_FROM, choose_device, rows_that_fit
from lobofit.errors import InputError
from lobofit.io.alterations import Alterations, alter
from lobofit.io.indices import Fit, Pins, resolve_fit, resolve_pins
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Fabric, Material, fabric_of
from lobofit.model.garment import Garment
from lobofit.model.motion import Motion
from lobofit.model.result import Metrics, Outcome, Result
from lobofit.model.settings import Settings
from lobofit.outfit import Outfit
from lobofit.prepare import limbs
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.clip import clear_clip
from lobofit.prepare.garment import prepare
from lobofit.prepare.target import Target, pair
from lobofit.rig import posing


def refit(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    *,
    fit: Fit = None,
    cycle: bool = False,
    settings: Settings | None = None,
    **alterations: Unpack[Alterations],
) -> Result:
    """Fit a garment made for `source` to `target`, in the pose that the target is in."""
    garment = alter(garment, **alterations)
    return refit_layers([garment], source, target, fits=[fit], cycle=cycle, settings=settings)[0]


def refit_layers(
    garments: Sequence[Garment],
    source: Avatar,
    target: Avatar,
    *,
    fits: Sequence[Fit] | None = None,
    cycle: bool = False,
    settings: Settings | None = None,
) -> list[Result]:
    """Fit an outfit, innermost layer first."""
    outfit = outfit_of(garments, source, fits or [None] * len(garments), settings or Settings(), 1)
    return raised(outfit.refit([pair(outfit.garment.source, body_of(target), cycle)])[0])


def refit_many(
    garment: Garment,
    source: Avatar,
    targets: Sequence[Avatar],
    fit: Fit = None,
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
    garment, targets = alter(garment, **alterations), list(targets)
    outfit, results = outfit_of([garment], source, [fit], settings or Settings(), len(targets)), list[Result]()
    faces = max((len(target.faces) for target in targets), default=0)
    batch = batch or rows_that_fit(outfit.device, outfit.row_bytes(faces))
    for some in (targets[k : k + batch] for k in range(0, len(targets), batch)):
        rows = [_paired(outfit, target, cycle) for target in some]
        sound = [row for row in rows if isinstance(row, Target)]
        outcomes = iter(outfit.refit(sound) if sound else [])
        for row in rows:
            outcome: Outcome = next(outcomes) if isinstance(row, Target) else row
            results.append(
                _failed(outfit, outcome, len(results)) if isinstance(outcome, Exception) else _own(outcome[0])
            )
    return results


def outfit_of(
    garments: Sequence[Garment],
    source: Avatar,
    fits: Sequence[Fit],
    settings: Settings,
    refits: int,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
) -> Outfit:
    for name, given in {"fits": fits, "materials": materials, "pins": pins}.items():
        if given is not None and (isinstance(given, str) or len(given) != len(garments)):
            raise InputError(f"{name}: give a list with one for each of the {len(garments)} layers", named=True)
    fabrics = [fabric_of(material) for material in materials or [Fabric()] * len(garments)]
    held = [resolve_pins(own, garment) for own, garment in zip(pins or [None] * len(garments), garments, strict=True)]
    if faults := list(settings.faults()):
        raise InputError("; ".join(faults), named=True)
    if settings.solver == "paper" and any(garment.ease or garment.rigid is not None for garment in garments):
        raise InputError("`ease` and `rigid` need `solver: fast`: the published method has neither", named=True)
    # The paper's ten thousand steps outweigh starting a GPU.
    device = choose_device(settings.device, GPU_FROM if settings.solver == "paper" else refits)
    regions = [resolve_fit(fit, garment) for fit, garment in zip(fits, garments, strict=True)]
    prepared = prepare(garments, body_of(source), regions, settings.spacing)
    return Outfit(prepared.made_of(fabrics, held), settings, device)


def raised(outcome: Outcome) -> list[Result]:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def posed_body(posed: Avatar, rest: Avatar) -> Body:
    if posed.vertices.shape != rest.vertices.shape or posed.skeleton.names != rest.skeleton.names:
        raise InputError(f"{posed.name}: it is not a pose of {rest.name}. Make it with `pose`.", named=True)
    return Body(replace(posed, skeleton=replace(posed.skeleton, rest_size=rest.skeleton.size)), body_of(rest))


def _paired(outfit: Outfit, target: Avatar, cycle: bool) -> Target | Exception:
    try:
        return pair(outfit.garment.source, body_of(target), cycle)
    except Exception as error:
        return error


def _own(result: Result) -> Result:
    """So that keeping one result does not keep its batch's array."""
    return replace(result, vertices=result.vertices.copy())


def _failed(outfit: Outfit, error: Exception, number: int) -> Result:
    warnings.warn(f"target {number} was not dressed: {error}", RuntimeWarning, stacklevel=3)
    vertices, metrics = np.full(outfit.garment.points.shape, nan), Metrics(*[nan] * len(fields(Metrics)))
    return Result(
        vertices, metrics, outfit.garment.layers[0].region, str(outfit.device), np.zeros(0, int), 0, str(error)
    )


def match_pose(avatar: Avatar, like: Avatar) -> Avatar:
    """The avatar with its limbs pointing as another's do."""
    return posing.match_pose(avatar, like.skeleton)


def pose_in_clip(avatar: Avatar, motion: Motion, frame: float) -> Avatar:
    """As `pose` and then `clear_limbs`, with a mend that moves smoothly from each frame to the next."""
    return clear_clip(body_of(avatar), motion, frame).avatar


def pose(avatar: Avatar, motion: Motion, frame: float) -> Avatar:
    """The avatar in one frame of any rig's motion."""
    return posing.posed(avatar, posing.retarget(avatar.skeleton, motion, frame))


def clear_limbs(posed: Avatar, rest: Avatar) -> Avatar:
    """A pose of the avatar `rest`, with its limbs turned out of its trunk and of each other, and off the floor."""
    return limbs.clear_limbs(body_of(rest), posed_body(posed, rest).avatar).avatar
