"""Garments that hang and move on a posed body, from arrays or loaded files to arrays."""

from collections.abc import Iterable, Iterator, Sequence
from math import isfinite
from typing import Unpack

from lobofit.api import outfit_of, posed_body, raised
from lobofit.errors import InputError
from lobofit.io.alterations import Alterations, alter
from lobofit.io.indices import Fit, Pins
from lobofit.model.avatar import Avatar
from lobofit.model.fabric import Material
from lobofit.model.garment import Garment
from lobofit.model.result import Result
from lobofit.model.settings import Settings
from lobofit.outfit import Outfit
from lobofit.prepare.body import body_of
from lobofit.prepare.target import Target, pair
from lobofit.take import Take


def drape(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    posed: Avatar,
    *,
    material: Material = "cotton",
    pinned: Pins = None,
    fit: Fit = None,
    cycle: bool = False,
    settings: Settings | None = None,
    **alterations: Unpack[Alterations],
) -> Result:
    """Fit a garment made for `source` to `target` at rest, and let it hang on `posed`, a pose of that target."""
    return drape_layers(
        [alter(garment, **alterations)],
        source,
        target,
        posed,
        materials=[material],
        pins=[pinned],
        fits=[fit],
        cycle=cycle,
        settings=settings,
    )[0]


def drape_layers(
    garments: Sequence[Garment],
    source: Avatar,
    target: Avatar,
    posed: Avatar,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    fits: Sequence[Fit] | None = None,
    cycle: bool = False,
    settings: Settings | None = None,
) -> list[Result]:
    """Drape an outfit, innermost layer first."""
    if target.skeleton.rest_size and not posed.skeleton.rest_size:
        raise InputError(f"{target.name}: `target` is posed and `posed` is not. Give them the other way round.", True)
    body = posed_body(posed, target)
    outfit = outfit_of(garments, source, fits or [None] * len(garments), settings or Settings(), 1, materials, pins)
    row = pair(outfit.garment.source, body, cycle, reference=_at_rest(outfit, target), drape=True)
    return raised(outfit.refit([row])[0])


def simulate(
    garment: Garment,
    source: Avatar,
    target: Avatar,
    poses: Iterable[Avatar],
    fps: float,
    *,
    material: Material = "cotton",
    pinned: Pins = None,
    fit: Fit = None,
    settings: Settings | None = None,
    **alterations: Unpack[Alterations],
) -> Iterator[Result]:
    """A result for each of some poses of `target`, which are the frames of one motion. Each is made when asked for."""
    garment = alter(garment, **alterations)
    frames = simulate_layers(
        [garment], source, target, poses, fps, materials=[material], pins=[pinned], fits=[fit], settings=settings
    )
    return (layers[0] for layers in frames)


def simulate_layers(
    garments: Sequence[Garment],
    source: Avatar,
    target: Avatar,
    poses: Iterable[Avatar],
    fps: float,
    *,
    materials: Sequence[Material] | None = None,
    pins: Sequence[Pins] | None = None,
    fits: Sequence[Fit] | None = None,
    settings: Settings | None = None,
) -> Iterator[list[Result]]:
    """Simulate an outfit, innermost layer first."""
    if not (isfinite(fps) and fps > 0):
        raise InputError(f"fps: {fps} must be above zero", named=True)
    outfit = outfit_of(garments, source, fits or [None] * len(garments), settings or Settings(), 1, materials, pins)
    return _frames(outfit, target, poses, fps)


def _frames(outfit: Outfit, target: Avatar, poses: Iterable[Avatar], fps: float) -> Iterator[list[Result]]:
    reference, take = _at_rest(outfit, target), None
    for posed in poses:
        row = pair(outfit.garment.source, posed_body(posed, target), reference=reference)
        if take:
            take.advance(row.body)
        take = take or Take(outfit, reference, row.body, 1 / fps)
        yield raised(take.result(row))


def _at_rest(outfit: Outfit, target: Avatar) -> Target:
    return pair(outfit.garment.source, body_of(target), key="rest")
