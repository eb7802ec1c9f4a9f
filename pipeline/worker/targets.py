"""The first step of a triple: read and prepare its garment and its body. No torch here."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lobofit.io.indices import resolve_fit
from lobofit.metrics.pose_depth import pose_depth
from lobofit.model.fabric import Fabric
from lobofit.model.motion import Motion
from lobofit.prepare.body import Body
from lobofit.prepare.clip import clear_clip
from lobofit.prepare.garment import PreparedGarment, prepare
from lobofit.prepare.limbs import clear_limbs
from lobofit.prepare.sequence import CachedSequence
from lobofit.prepare.target import Target, pair
from lobofit.rig.posing import posed, retarget
from pipeline.config.schema import AvatarConfig, GarmentConfig
from pipeline.planning import reading
from pipeline.planning.files import unchanged
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import Job, Triple
from pipeline.worker.solves import Solved, stored_solve


@dataclass(frozen=True, eq=False)
class Staged:
    """A triple, ready to solve."""

    target: Target
    pose_depth: float = 0.0
    pose_change: float = 0.0
    fps: float | None = None
    note: str | None = None
    stored: Solved | None = None  # by an earlier run, or an earlier try


@reading.remembered(TILE)
def prepared(garment: Input[GarmentConfig]) -> PreparedGarment:
    loaded, settings = reading.loaded_outfit(garment), garment.entry.settings
    assert settings
    fits = [resolve_fit(layer.fit, own) for layer, own in zip(loaded.entry.layers, loaded.garments, strict=True)]
    fabrics = [layer.material or Fabric() for layer in loaded.entry.layers]
    return prepare(loaded.garments, loaded.source, fits, settings.spacing).made_of(fabrics, loaded.pins())


def stage(triple: Triple, job: Job) -> Staged:
    with unchanged(triple.garment.files if triple.mode is Mode.CACHED else ()):  # frames are read only now
        staged = _staged(triple, job)
    return replace(staged, stored=stored_solve(triple, job))


def _staged(triple: Triple, job: Job) -> Staged:
    source = reading.source(triple.garment)
    rest, points, note = reading.avatar(triple.avatar), None, None
    if triple.mode is Mode.REST:
        return Staged(pair(source, rest, job.cycle, key=triple.avatar.content))
    if cached := _sequence(triple.garment):
        source, points = cached.performance.body(triple.frame), np.vstack(cached.vertices(triple.frame))
        frames = reading.sequence_frames(triple.garment)
        note = cached.timing_note(frames) if triple.frame == frames.start else None
    (body, change), reference = posed_body(triple), _reference(triple.garment, triple.avatar)
    target = pair(source, body, job.cycle, points=points, reference=reference, drape=triple.mode is Mode.DRAPED)
    return Staged(target, _depth(body), change, _motion(triple)[0].fps, note)


def posed_body(triple: Triple) -> tuple[Body, float]:
    """A pose's or a frame's, and how far its pose was changed."""
    pose = triple.pose
    mending = (bool(pose.entry.clear_limbs), pose.smooth) if pose else (False, False)
    return _posed(reading.avatar(triple.avatar), *_motion(triple), *mending)


def _motion(triple: Triple) -> tuple[Motion, int]:
    if cached := _sequence(triple.garment):
        return cached.performance.motion, triple.frame + cached.performance.offset
    assert triple.pose
    return reading.motion(triple.pose), triple.frame


_depth = lru_cache(2)(pose_depth)


@lru_cache(2)
def _posed(rest: Body, motion: Motion, frame: int, mend: bool = False, smooth: bool = False) -> tuple[Body, float]:
    if smooth:
        mended = clear_clip(rest, motion, frame)
        return Body(mended.avatar, rest), mended.change
    avatar, change = posed(rest.avatar, retarget(rest.avatar.skeleton, motion, frame)), 0.0
    if mend:
        avatar, change, _ = clear_limbs(rest, avatar)
    return Body(avatar, rest), change


@lru_cache(TILE)
def _reference(garment: Input[GarmentConfig], avatar: Input[AvatarConfig]) -> Target:
    """The one pose that every other starts from: the rest pose, or a sequence's first frame."""
    body, source = reading.avatar(avatar), reading.source(garment)
    if cached := _sequence(garment):
        body = _posed(body, cached.performance.motion, max(cached.performance.offset, 0))[0]
    return pair(source, body, key=avatar.content)


def _sequence(garment: Input[GarmentConfig]) -> CachedSequence | None:
    return reading.loaded_outfit(garment).cached if garment.entry.moving else None
