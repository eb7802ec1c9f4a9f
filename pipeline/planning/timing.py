"""The frames of a plan's poses, caches and animated avatars. Each file is read once, and each fault is said once."""

import random
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from math import inf
from types import ModuleType

from lobofit.constants.pose import ClipCorrection
from lobofit.errors import InputError
from manifests.storage import patiently
from pipeline.config.checks import frame_range
from pipeline.config.schema import AvatarConfig, GarmentConfig, PoseConfig
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Input, Reader
from pipeline.planning.timelines import Timeline, paired


def _reading() -> ModuleType:
    from pipeline.planning import reading  # slow to import, and a run at rest does without

    return reading


class Timing:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._timelines: dict[Hashable, Timeline] = {}
        self._own_poses: dict[Input[AvatarConfig], Input[PoseConfig]] = {}
        self.pose_starts: dict[str, int] = {}  # the shot's number for each pose's frame 0
        self.faults: list[tuple[str, str]] = []  # whose rows will fail, and why
        self.doubts: list[str] = []

    def pose(self, name: str, entry: PoseConfig) -> tuple[Input[PoseConfig] | None, Sequence[int]]:
        """A pose, and its chosen frames. Those of a simulation are mended as one clip, and so are close ones."""
        if not entry.motion:
            return None, [0]
        pose = self._reader.input(name, entry)
        motion = patiently(lambda: _reading().motion(pose))
        chosen = frame_range(entry.frames, len(motion))
        if not chosen:
            hint = f" They count from 0, which is the shot's frame {motion.start}." * bool(motion.start)
            raise InputError(f"poses.{name}.frames: {entry.frames} has none of the {len(motion)} frames.{hint}", True)
        self._check_end(
            f"poses.{name}", Timeline(entry.motion, len(motion), chosen, motion.start, motion.fps, entry.frames)
        )
        self.pose_starts[name] = motion.start
        interval = chosen.step / motion.fps if len(chosen) > 1 else inf
        close = entry.sample is None and interval < ClipCorrection.KEY_SECONDS + 1e-9
        pose = replace(pose, smooth=bool(entry.clear_limbs and (entry.simulate or close)))
        if entry.sample is None:
            return pose, chosen
        return pose, sorted(random.Random(entry.seed).sample(chosen, min(entry.sample, len(chosen))))

    def garment(self, garment: Input[GarmentConfig]) -> Timeline:
        """For one that has a cache."""
        return self._once(garment, garment.name, lambda: _reading().sequence_timeline(garment), "garments")

    def avatar(self, avatar: Input[AvatarConfig]) -> Timeline:
        """For one that is animated."""
        return self._once(avatar, avatar.name, lambda: _reading().avatar_timeline(avatar), "avatars")

    def pair(self, garment: Input[GarmentConfig], avatar: Input[AvatarConfig]) -> Timeline:
        timelines = self.garment(garment), self.avatar(avatar)
        if Timeline.unknown() in timelines:
            return Timeline.unknown()
        return self._once((garment, avatar), f"{garment.name} on {avatar.name}", lambda: paired(*timelines))

    def own_pose(self, avatar: Input[AvatarConfig]) -> Input[PoseConfig]:
        """An animated avatar's frames, as a simulated pose with no motion. Avatars with equal ones can be batched."""
        if avatar not in self._own_poses:
            timeline = self.avatar(avatar)
            if not timeline.timed:
                self.doubts.append(f"avatars.{avatar.name}.fps: its cache gives no rate, so {timeline.fps:g} is taken.")
            frames = f"{timeline.frames.start}:{timeline.frames.stop}:{timeline.frames.step}"
            entry = PoseConfig(frames=frames, fps=timeline.fps, clear_limbs=False, drape=True, simulate=True)
            entry = replace(entry, loop=avatar.entry.loop)
            self._own_poses[avatar] = self._reader.input(avatar.entry.clip or "cache", entry)
        return self._own_poses[avatar]

    def _once(self, key: Hashable, name: str, read: Callable[[], Timeline], section: str = "") -> Timeline:
        if key not in self._timelines:
            try:
                self._timelines[key] = patiently(read)
            except InputError as error:
                self._timelines[key] = Timeline.unknown()
                self.faults.append((name, unstaged(str(error))))
            if section:
                self._check_end(f"{section}.{name}", self._timelines[key])
        return self._timelines[key]

    def _check_end(self, key: str, timeline: Timeline) -> None:
        if (overrun := timeline.overrun()) and (doubt := unstaged(f"{key}.frames: {overrun}")) not in self.doubts:
            self.doubts.append(doubt)
