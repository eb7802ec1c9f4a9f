"""The read step: load and prepare a triple's garment and body, and whatever is stored of it. No torch here."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from lobofit.io.axes import heading
from lobofit.metrics.pose_depth import pose_depth
from lobofit.model.motion import Motion
from lobofit.model.space import Placement
from lobofit.prepare.body import Body
from lobofit.prepare.clip import correct_clip_frame, excerpt
from lobofit.prepare.cycle import Cycle
from lobofit.prepare.limbs import clear_limbs
from lobofit.prepare.path import Path, path_into
from lobofit.prepare.sequence import AnimatedSource
from lobofit.prepare.target import CachedFrame, Target
from lobofit.rig.animated import AnimatedAvatar
from lobofit.rig.playback import in_motion
from manifests.schema import digest
from pipeline.config.checks import frame_range
from pipeline.config.schema import AvatarConfig, GarmentConfig
from pipeline.planning import outfit_loading, reading
from pipeline.planning.files import File, unchanged
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import Job, Triple
from pipeline.planning.timelines import paired
from pipeline.worker.solves import FitAlone, RestFit, Solved, stored_rest_fit, stored_solve

_SIMULATION_RATE = 30  # frames a second of the motion that simulated cloth follows, however few of them are written
_NO_CYCLE = "its last pose does not lead into its first, so the loop has a cut. Choose one cycle with `frames`"


@dataclass(frozen=True, eq=False)
class Pose:
    """An avatar in one frame of a motion."""

    body: Body
    change: float  # degrees: the most that correcting the pose turned a joint

    @cached_property
    def depth(self) -> float:
        return pose_depth(self.body)

    @cached_property
    def path(self) -> Path:
        return path_into(self.body)


@dataclass(frozen=True)
class Animation:
    """An avatar and a motion."""

    rest: Body
    motion: Motion
    corrected: bool = False  # whether limbs are turned out of the body
    smooth: bool = False  # whether that correction, or else the planting of its feet, is smooth in time
    own: AnimatedAvatar | None = None  # if the motion is the avatar's own, which gives each pose exactly
    to_set: Placement | None = None  # moves an uncorrected pose to its place in a shot


@lru_cache(2)  # a tile's garments take turns on each pose, and a cache also needs its first frame
def pose_at(animation: Animation, frame: int) -> Pose:
    rest = animation.rest
    if animation.own:
        return Pose(Body(animation.own[frame], rest), 0.0)
    if animation.smooth and animation.corrected:
        corrected = correct_clip_frame(rest, animation.motion, frame)
        return Pose(Body(corrected.avatar, rest), corrected.change)
    avatar = in_motion(rest.avatar, animation.motion, frame, animation.smooth)
    if animation.to_set:
        avatar = avatar.moved(animation.to_set)
    if not animation.corrected:
        return Pose(Body(replace(avatar, unmended=True), rest), 0.0)
    corrected = clear_limbs(rest, avatar)
    return Pose(Body(corrected.avatar, rest), corrected.change)


@dataclass(frozen=True, eq=False)
class Staged:
    """A triple, ready to solve. One that starts from another solution has a subclass, with what else it needs."""

    target: Target
    stored: Solved | None = None  # by an earlier run, or an earlier try
    pose_depth: float = 0.0
    pose_change: float = 0.0
    fps: float | None = None
    note: str | None = None
    alone: tuple[FitAlone, ...] = ()  # for an outfit of several garments: each one's key, and its fit if it is stored

    def precompute(self) -> None:
        """Do now all that the host can, so that a GPU's worker need not."""
        self.target.body.precompute()


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedPose(Staged):
    start_target: Target  # the same pair in the pose that this one starts from: at rest, or a cache's first frame
    rest_fit: RestFit | None = None  # its solution, if some worker has stored it

    def precompute(self) -> None:
        super().precompute()
        self.start_target.body.precompute()


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedDrape(StagedPose):
    path: Path


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedSimulation(StagedPose):
    animation: Animation | None  # to pose the frames of a replay. Another process cannot read an avatar's own.
    frames: range  # that the cloth passes through, which include those that are written
    on_the_way: dict[int, Target]  # those since the last that is written; or all before, in place of `animation`
    cycle: Cycle | None  # if they loop


class Moment(NamedTuple):
    """A frame of a garment's cache, and the avatar then."""

    key: str  # equal for two that have the same solution
    frame: CachedFrame
    target: Target


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedFrame(StagedPose):
    before: Moment  # at an end of the cache, the moment itself
    moment: Moment
    after: Moment

    def precompute(self) -> None:
        super().precompute()
        for own in self.before, self.moment, self.after:
            own.frame.body.precompute()
            own.target.body.precompute()
        if self.target.bone_map_back:
            self.moment.frame.body.exact.precompute()


def stage(triple: Triple, job: Job) -> Staged:
    stored = stored_solve(triple, job)
    if triple.mode is Mode.REST:
        staged = Staged(Target.of(outfit_loading.source(triple.garment), reading.avatar(triple.avatar), job.cycle))
        if triple.shares_fit(job) and not stored:
            staged = StagedPose(staged.target, start_target=staged.target, rest_fit=stored_rest_fit(triple, job))
    elif triple.mode is Mode.CACHED:
        with unchanged(triple.garment.files + _animation_files(triple)):
            staged = _cached_frame(triple, job)
    else:
        with unchanged(_animation_files(triple)):
            staged = _pose(triple, job, to_solve=stored is None)
    no_need = stored or triple.mode is Mode.CACHED or (isinstance(staged, StagedPose) and staged.rest_fit)
    keys = outfit_loading.loaded_outfit(triple.garment).keys if len(triple.garment.entry.layers) > 1 else ()
    alone = tuple(FitAlone(key, None if no_need else stored_rest_fit(triple, job, key)) for key in keys)
    return replace(staged, stored=stored, alone=alone)


def _animation_files(triple: Triple) -> tuple[File, ...]:
    """Those whose frames are read only when a triple is staged."""
    return triple.avatar.files if triple.avatar.entry.animated else ()


def _animation(triple: Triple) -> Animation:
    """Of a triple that has a pose, or an animated avatar."""
    rest = reading.avatar(triple.avatar)
    if triple.avatar.entry.animated:
        reading.avatar_timeline(triple.avatar)  # refuses `frames` that it lacks
        own = reading.animated(triple.avatar)
        return Animation(rest, own.motion, own=own)
    assert triple.pose
    return Animation(rest, reading.motion(triple.pose), bool(triple.pose.entry.clear_limbs), triple.pose.smooth)


def _pose(triple: Triple, job: Job, to_solve: bool) -> Staged:
    assert triple.pose
    source = outfit_loading.source(triple.garment)
    animation = _animation(triple)
    motion = animation.motion
    pose = pose_at(animation, triple.frame)
    to_write = Staged(
        Target.of(source, pose.body, job.cycle and not triple.mode.dynamic),
        pose_depth=pose.depth,
        pose_change=pose.change,
        fps=motion.fps,
        note="; ".join(motion.notes) or None,
    )
    if not to_solve:
        return to_write
    staged = StagedPose(
        **vars(to_write),
        start_target=_start_target(triple.garment, triple.avatar, job.cycle),
        rest_fit=stored_rest_fit(triple, job),
    )
    if triple.mode is Mode.DRAPED:
        return StagedDrape(**vars(staged), path=pose.path)
    if triple.mode is Mode.SIMULATED:
        return _simulated(triple, job, staged, animation)
    return staged


def _simulated(triple: Triple, job: Job, staged: StagedPose, animation: Animation) -> StagedSimulation:
    assert triple.pose
    source = outfit_loading.source(triple.garment)
    motion = animation.motion
    written = frame_range(triple.pose.entry.frames, len(motion))
    longest = max(round(motion.fps / _SIMULATION_RATE), 1)
    stride = max(step for step in range(1, longest + 1) if written.step % step == 0)
    frames = range(written[0], written.stop if triple.pose.entry.loop else written[-1] + 1, stride)
    cycle = _cycle(animation, frames) if triple.pose.entry.loop else None
    if cycle and not cycle.repeats:
        staged = replace(staged, note="; ".join(filter(None, [staged.note, _NO_CYCLE])))

    # A GPU's rows are solved in another process, which reads no file even to replay the sequence.
    for_replay: Animation | None = animation
    if job.device != "cpu":
        for_replay = None if animation.own else replace(animation, motion=_excerpt(motion, frames))
    brings_all = for_replay is None and (triple.replays or triple.frame == frames.start)
    since = frames.start if brings_all else triple.frame - written.step + 1
    skipped = set(frames[len(range(frames.start, since, stride)) : frames.index(triple.frame)])
    if cycle and brings_all:
        skipped |= {frames[k] for k in cycle.lead_in_frames(stride / motion.fps)}
    on_the_way = {frame: Target.of(source, pose_at(animation, frame).body) for frame in sorted(skipped)}
    return StagedSimulation(**vars(staged), animation=for_replay, frames=frames, on_the_way=on_the_way, cycle=cycle)


@lru_cache(TILE)
def _cycle(animation: Animation, frames: range) -> Cycle:
    return Cycle.of(lambda k: pose_at(animation, frames[k]).body.avatar, len(frames))


_excerpt = lru_cache(1)(excerpt)


def _cached_frame(triple: Triple, job: Job) -> StagedFrame:
    cached = outfit_loading.loaded_outfit(triple.garment).cached
    assert cached
    timeline = reading.sequence_timeline(triple.garment)
    usable = cached.frames
    if triple.avatar.entry.animated:
        own = reading.avatar_timeline(triple.avatar)
        timeline = paired(timeline, own)
        usable = range(max(usable.start, -timeline.offset), min(usable.stop, own.count - timeline.offset))
        animation = _animation(triple)
        offset = timeline.offset
    else:
        animation = _following(reading.avatar(triple.avatar), cached.performance)
        offset = cached.performance.offset
    frames = [k if k in usable else triple.frame for k in (triple.frame - 1, triple.frame, triple.frame + 1)]
    before, moment, after = (_moment(triple.garment, triple.avatar, animation, k, offset, job.cycle) for k in frames)
    return StagedFrame(
        target=moment.target,
        pose_depth=pose_depth(moment.target.body),
        fps=timeline.fps,
        note=cached.timing_note(timeline.frames) if triple.frame == timeline.frames.start else None,
        start_target=_start_target(triple.garment, triple.avatar, False),
        before=before,
        moment=moment,
        after=after,
    )


@lru_cache(3)  # each serves three rows
def _moment(
    garment: Input[GarmentConfig],
    avatar: Input[AvatarConfig],
    animation: Animation,
    frame: int,
    offset: int,
    cycle: bool,
) -> Moment:
    """`offset` leads from the cache's frames to the animation's."""
    cached = outfit_loading.loaded_outfit(garment).cached
    assert cached
    on_source = CachedFrame(np.vstack(cached.vertices(frame)), cached.performance.body(frame))
    target = Target.of(on_source.body, pose_at(animation, frame + offset).body, cycle)
    return Moment(digest(garment.content, garment.treatment, avatar.content, frame, offset), on_source, target)


@lru_cache(1)
def _following(rest: Body, source: AnimatedSource) -> Animation:
    """An avatar that takes the motion and the place of a cached garment's source."""
    turn = heading(rest.avatar.placement).inverse()  # writing a result turns it as the avatar faces in its file
    return Animation(rest, source.motion, smooth=True, to_set=replace(turn, shift=turn(source.shift_for(rest.avatar))))


@lru_cache(TILE)
def _start_target(garment: Input[GarmentConfig], avatar: Input[AvatarConfig], cycle: bool) -> Target:
    source = outfit_loading.source(garment)
    body = reading.avatar(avatar)
    if garment.entry.moving and (cached := outfit_loading.loaded_outfit(garment).cached):
        body = pose_at(Animation(body, cached.performance.motion), max(cached.performance.offset, 0)).body
    return Target.of(source, body, cycle)
