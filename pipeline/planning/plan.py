"""Which triples a run has, in an order that lets workers reuse what they prepare. Nothing here holds them all."""

import random
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import groupby, islice

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.motion import Motion
from manifests.schema import digest
from manifests.storage import Place, patiently
from pipeline.config.checks import batch_of, frame_range, is_among, shard_of
from pipeline.config.schema import Config, GarmentConfig, PoseConfig
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Input, Reader, avatars_of
from pipeline.planning.listed import listed_triples
from pipeline.planning.modes import Mode
from pipeline.planning.part_names import check_part_names
from pipeline.planning.tasks import Batch, Job, Task, Triple

TILE = 4  # garments that take turns on each posed avatar. Workers keep as many prepared.
CHUNK = 8  # frames of a sequence in one task
Moment = tuple[Input[PoseConfig] | None, int]


class Plan:
    def __init__(self, config: Config, reader: Reader | None = None) -> None:
        reader, self.config = reader or Reader(), config
        self.garments = [reader.input(name, replace(entry, overrides={})) for name, entry in config.garments.items()]
        self._overridden = {g.name: dict(_overridden(g, config.garments[g.name], reader)) for g in self.garments}
        self.avatars = [reader.input(name, entry) for name, entry in avatars_of(config)]
        self.poses = {name: _pose(reader, name, entry) for name, entry in config.poses.items()}
        self.moments: list[Moment] = [(pose, k) for pose in self.poses.values() for k in _frames(pose)] or [(None, 0)]
        self.shard, self.shards = shard_of(config.shard)
        formats = config.format, config.body_format, tuple(config.sequence_formats)
        speed = config.resources.cpus, batch_of(config.batch), any(self.poses.values())
        dressing = config.dressed, config.hide_covered
        self.job = Job(str(config.out), *formats, config.cycle, config.previews, config.limits, *speed, *dressing)
        self._modes = [Mode.of_pose(pose.entry if pose else None) for pose, _ in self.moments]
        self._simulated = np.array([mode is Mode.SIMULATED for mode in self._modes])
        self.warnings: list[str] = []
        self.frames = {garment: self._sequence_frames(garment) for garment in self.variants if garment.entry.moving}
        self._listed = self._read_list(config.triples) if config.triples else None
        check_part_names(self.variants)

    def _sequence_frames(self, garment: Input[GarmentConfig]) -> range:
        from pipeline.planning import reading

        try:
            return patiently(lambda: reading.sequence_frames(garment))
        except InputError as error:
            self.warnings.append(unstaged(f"the rows of {garment.name} will fail: {error}"))
            return range(1)  # a worker meets the same fault, and the row says what it is

    def _read_list(self, path: str) -> dict[str, list[int]]:
        moving = {garment.name: garment.entry.moving for garment in self.garments}
        moments = [(pose.name if pose else "rest", frame) for pose, frame in self.moments]
        return listed_triples(Place(path), moving, [avatar.name for avatar in self.avatars], moments, self.warnings)

    @property
    def variants(self) -> list[Input[GarmentConfig]]:
        """The garments, and each of them as it is overridden for some avatar."""
        return [*self.garments, *(own for variants in self._overridden.values() for own in variants.values())]

    def worn_by(self, garment: Input[GarmentConfig], avatar: int) -> Input[GarmentConfig]:
        """With the overrides for that avatar, or for the nearest pattern or population that it is in."""
        if not (variants := self._overridden[garment.name]):
            return garment
        names = [name for name in variants if is_among(self.avatars[avatar].name, [name])]
        return variants[max(names, key=len)] if names else garment

    def unsharded(self) -> "Plan":
        whole = copy(self)
        whole.shard, whole.shards = 0, 1
        return whole

    @property
    def shard_name(self) -> str:
        return "all" if self.shards == 1 else f"{self.shard}-of-{self.shards}"

    def __iter__(self) -> Iterator[Triple]:
        """Each pair's first row comes well before its others, so that they find its rest fit stored."""
        still = [garment for garment in self.garments if not garment.entry.moving]
        for tile in (still[k : k + TILE] for k in range(0, len(still), TILE)):
            chosen = np.stack([self._chosen(garment) & ~self._simulated for garment in tile], axis=2)
            first = chosen & (np.arange(len(self.moments))[:, None] == chosen.argmax(1, keepdims=True))
            for some in (first, chosen & ~first):
                ordinals, whose = np.nonzero(some.reshape(-1, len(tile)))
                yield from (self._triple(tile[k], n) for n, k in zip(ordinals.tolist(), whose.tolist(), strict=True))
        yield from (triple for garment in self.garments for sequence in self.sequences(garment) for triple in sequence)

    def _triple(self, garment: Input[GarmentConfig], ordinal: int) -> Triple:
        avatar, moment = divmod(ordinal, len(self.moments))
        pose, frame = self.moments[moment]
        return Triple(self.worn_by(garment, avatar), self.avatars[avatar], pose, frame, ordinal, self._modes[moment])

    def sequences(self, garment: Input[GarmentConfig]) -> Iterator[list[Triple]]:
        """A cache's frames on each avatar; or for a still garment, those of each simulated pose."""
        if garment.entry.moving:
            for k in np.flatnonzero(self._chosen(garment)).tolist():
                frames = self.frames[own := self.worn_by(garment, k)]
                yield [
                    Triple(own, self.avatars[k], None, frame, k * frames.stop + frame, Mode.CACHED) for frame in frames
                ]
        elif self._simulated.any():
            chosen = self._chosen(garment) & self._simulated
            triples = (self._triple(garment, ordinal) for ordinal in np.flatnonzero(chosen).tolist())
            yield from (
                list(frames) for _, frames in groupby(triples, lambda triple: (triple.avatar.name, triple.pose_name))
            )

    def simulations(self) -> Iterator[list[Triple]]:
        return (frames for g in self.garments if not g.entry.moving for frames in self.sequences(g))

    def _keys(self, garment: Input[GarmentConfig]) -> Array:
        """(avatars, moments) numbers that look random and follow from names alone. A sequence is one moment."""
        moments = np.zeros(1, np.uint64) if garment.entry.moving else self._moment_keys
        keys = self._avatar_keys[:, None] + moments + self._key("garment", garment.name)
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:  # SplitMix64's finaliser
            keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
        return keys ^ (keys >> np.uint64(31))

    def _key(self, *names: object) -> np.uint64:
        return np.uint64(int(digest(self.config.seed, *names), 16))

    @cached_property
    def _avatar_keys(self) -> Array:
        return np.array([self._key("avatar", avatar.name) for avatar in self.avatars])

    @cached_property
    def _moment_keys(self) -> Array:
        names = [pose.name if pose else "rest" for pose, _ in self.moments]
        frames = np.where(self._simulated, 0, [frame for _, frame in self.moments]).tolist()
        return np.array([self._key("pose", *moment) for moment in zip(names, frames, strict=True)])

    @cached_property
    def _largest_sampled(self) -> np.uint64:
        """A sample is the triples with the smallest keys, so it barely changes when an avatar is added."""
        smallest = np.zeros(0, np.uint64)
        for garment in self.garments:
            keys = self._keys(garment)[self._wearers(garment)].ravel()
            full = len(smallest) == self.config.sample
            smallest = np.unique(np.append(smallest, keys[keys < smallest[-1]] if full else keys))[: self.config.sample]
        return smallest[-1]

    def _wearers(self, garment: Input[GarmentConfig]) -> Array:
        only = garment.entry.avatars
        return (
            np.array([is_among(avatar.name, only) for avatar in self.avatars])
            if only
            else np.ones(len(self.avatars), bool)
        )

    def _chosen(self, garment: Input[GarmentConfig]) -> Array:
        keys = self._keys(garment)
        chosen = keys % np.uint64(self.shards) == self.shard
        chosen[~self._wearers(garment)] = False
        if self._listed is not None:
            chosen &= np.isin(np.arange(keys.size), self._listed.get(garment.name, [])).reshape(keys.shape)
            for pose in () if garment.entry.moving else filter(_is_simulated, self.poses.values()):
                frames = [own is pose for own, _ in self.moments]  # any of them stands for the whole sequence
                chosen[:, frames] = chosen[:, frames].any(1, keepdims=True)
        return chosen & (keys <= self._largest_sampled) if self.config.sample else chosen


def ids_of(triples: Iterable[Triple]) -> Array:
    """Their rows' ids, as sorted numbers."""
    return np.sort(np.fromiter((int(name, 16) for triple in triples for name in triple.ids()), np.uint64))


def _overridden(
    garment: Input[GarmentConfig], entry: GarmentConfig, reader: Reader
) -> Iterator[tuple[str, Input[GarmentConfig]]]:
    """It is still one garment, so it keeps its split."""
    for name, own in entry.overrides.items():
        yield name, replace(reader.input(garment.name, own), identity=garment.identity)


def _is_simulated(pose: Input[PoseConfig] | None) -> bool:
    return bool(pose and pose.entry.simulate)


def _pose(reader: Reader, name: str, entry: PoseConfig) -> Input[PoseConfig] | None:
    """A simulation's frames are mended as one clip, and so are frames that follow each other closely."""
    if not entry.motion:
        return None
    from lobofit.prepare.clip import KEY_SECONDS

    frames = _frames(pose := reader.input(name, entry))
    close = (
        entry.sample is None and len(frames) > 1 and (frames[1] - frames[0]) / _motion(pose).fps < KEY_SECONDS + 1e-9
    )
    return replace(pose, smooth=bool(entry.clear_limbs and (entry.simulate or close)))


def _motion(pose: Input[PoseConfig]) -> Motion:
    from pipeline.planning import reading  # slow to import, and a run at rest does without

    return patiently(lambda: reading.motion(replace(pose, smooth=False)))


def _frames(pose: Input[PoseConfig] | None) -> Sequence[int]:
    if pose is None:
        return [0]
    count = len(_motion(pose))
    if not (frames := frame_range(pose.entry.frames, count)):
        raise InputError(f"poses.{pose.name}.frames: {pose.entry.frames} has none of the {count} frames.", named=True)
    if pose.entry.sample is None:
        return frames
    return sorted(random.Random(pose.entry.seed).sample(frames, min(pose.entry.sample, len(frames))))


def tasks(job: Job, triples: Iterable[Triple], most: int = CHUNK, batch: int | None = None) -> Iterator[Task]:
    """Neighbours that share a posed avatar, or frames of one sequence, go to one worker together. Or a `batch` does."""
    if batch and batch > 1:
        yield from (Task(job, (Batch(some) if len(some) > 1 else some[0],)) for some in _batches(triples, batch))
        return

    def shared(triple: Triple) -> tuple[object, ...]:
        moving = triple.mode is Mode.CACHED
        return triple.avatar.name, *((triple.garment.name,) if moving else (triple.pose_name, triple.frame))

    for _, group in groupby(triples, shared):
        while items := tuple(islice(group, most)):
            yield Task(job, items)


def _batches(triples: Iterable[Triple], size: int) -> Iterator[tuple[Triple, ...]]:
    """Each of one garment. No more than a tile's garments are being filled at once."""
    filling: dict[Input[GarmentConfig], list[Triple]] = {}
    for triple in triples:
        if (garment := triple.garment) not in filling and len(filling) == TILE:
            yield tuple(filling.pop(next(iter(filling))))
        filling.setdefault(garment, []).append(triple)
        if len(filling[garment]) == size:
            yield tuple(filling.pop(garment))
    yield from map(tuple, filling.values())
