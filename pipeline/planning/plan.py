"""Which triples a run has, in an order that lets workers reuse what they prepare. Nothing here holds them all."""

import random
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, islice

import numpy as np

from lobofit.arrays import Array
from lobofit.errors import InputError
from manifests.schema import digest
from pipeline.config.checks import batch_of, frame_range, is_among, shard_of
from pipeline.config.schema import Config, GarmentConfig, PoseConfig
from pipeline.planning.inputs import Input, Reader, avatars_of
from pipeline.planning.listed import listed_triples
from pipeline.planning.tasks import Batch, Job, Task, Triple

TILE = 4  # garments that take turns on each posed avatar. Workers keep as many prepared.
CHUNK = 8  # frames of a sequence in one task
Moment = tuple[Input[PoseConfig] | None, int]


class Plan:
    def __init__(self, config: Config) -> None:
        reader, self.config = Reader(), config
        self.garments = [reader.input(name, entry) for name, entry in config.garments.items()]
        self.avatars = [reader.input(name, entry) for name, entry in avatars_of(config)]
        self.poses = {name: reader.input(name, entry) if entry.motion else None for name, entry in config.poses.items()}
        self.moments: list[Moment] = [(pose, k) for pose in self.poses.values() for k in _frames(pose)] or [(None, 0)]
        self.shard, self.shards = shard_of(config.shard)
        formats = config.format, config.body_format, tuple(config.sequence_formats)
        speed = config.resources.cpus, batch_of(config.batch), any(self.poses.values())
        self.job = Job(str(config.out), *formats, config.cycle, config.previews, config.limits, *speed)
        self.frames = {g.name: _sequence_frames(g) for g in self.garments if g.entry.moving}
        self._listed = listed_triples(self) if config.triples else None

    @property
    def shard_name(self) -> str:
        return "all" if self.shards == 1 else f"{self.shard}-of-{self.shards}"

    def __iter__(self) -> Iterator[Triple]:
        """Each pair's first row comes well before its others, so that they find its rest fit stored."""
        still = [garment for garment in self.garments if not garment.entry.moving]
        single = np.array([not _is_simulated(pose) for pose, _ in self.moments])
        for tile in (still[k : k + TILE] for k in range(0, len(still), TILE)):
            chosen = np.stack([self._chosen(garment) & single for garment in tile], axis=2)
            first = chosen & (np.arange(len(self.moments))[:, None] == chosen.argmax(1, keepdims=True))
            for some in (first, chosen & ~first):
                ordinals, whose = np.nonzero(some.reshape(-1, len(tile)))
                yield from (self._triple(tile[k], n) for n, k in zip(ordinals.tolist(), whose.tolist(), strict=True))
        yield from (triple for garment in self.garments for sequence in self.sequences(garment) for triple in sequence)

    def _triple(self, garment: Input[GarmentConfig], ordinal: int) -> Triple:
        avatar, moment = divmod(ordinal, len(self.moments))
        return Triple(garment, self.avatars[avatar], *self.moments[moment], ordinal)

    def sequences(self, garment: Input[GarmentConfig]) -> Iterator[list[Triple]]:
        """A cache's frames on each avatar; or for a still garment, those of each simulated pose."""
        if garment.entry.moving:
            frames = self.frames[garment.name]
            for k in np.flatnonzero(self._chosen(garment)).tolist():
                yield [Triple(garment, self.avatars[k], None, frame, k * frames.stop + frame) for frame in frames]
        elif any(map(_is_simulated, self.poses.values())):
            chosen = self._chosen(garment) & np.array([_is_simulated(pose) for pose, _ in self.moments])
            triples = (self._triple(garment, ordinal) for ordinal in np.flatnonzero(chosen).tolist())
            yield from (
                list(frames) for _, frames in groupby(triples, lambda triple: (triple.avatar.name, triple.pose_name))
            )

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
        named = ((pose.name if pose else "rest", 0 if _is_simulated(pose) else k) for pose, k in self.moments)
        return np.array([self._key("pose", *moment) for moment in named])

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


def _is_simulated(pose: Input[PoseConfig] | None) -> bool:
    return bool(pose and pose.entry.simulate)


def _frames(pose: Input[PoseConfig] | None) -> Sequence[int]:
    if pose is None:
        return [0]
    from pipeline.planning import reading  # slow to import, and a run at rest does without

    count = len(reading.motion(pose))
    if not (frames := frame_range(pose.entry.frames, count)):
        raise InputError(f"poses.{pose.name}.frames: {pose.entry.frames} has none of the {count} frames.", named=True)
    if pose.entry.sample is None:
        return frames
    return sorted(random.Random(pose.entry.seed).sample(frames, min(pose.entry.sample, len(frames))))


def _sequence_frames(garment: Input[GarmentConfig]) -> range:
    from pipeline.planning import reading

    try:
        return reading.sequence_frames(garment)
    except InputError:
        return range(1)  # a worker meets the same fault, and the row says what it is


def tasks(job: Job, triples: Iterable[Triple], most: int = CHUNK, batch: int | None = None) -> Iterator[Task]:
    """Neighbours that share a posed avatar, or frames of one sequence, go to one worker together. Or a `batch` does."""
    if batch and batch > 1:
        yield from (Task(job, (Batch(some) if len(some) > 1 else some[0],)) for some in _batches(triples, batch))
        return

    def shared(triple: Triple) -> tuple[object, ...]:
        moving = triple.garment.entry.moving
        return triple.avatar.name, *((triple.garment.name,) if moving else (triple.pose_name, triple.frame))

    for _, group in groupby(triples, shared):
        while items := tuple(islice(group, most)):
            yield Task(job, items)


def whole_sequences(job: Job, triples: Iterable[Triple]) -> Iterator[Task]:
    """Simulated frames follow from each other, so one worker takes all of a sequence."""
    for _, frames in groupby(triples, lambda triple: (triple.garment.name, triple.avatar.name, triple.pose_name)):
        yield Task(job, tuple(frames))


def _batches(triples: Iterable[Triple], size: int) -> Iterator[tuple[Triple, ...]]:
    """Each of one garment. No more than a tile's garments are being filled at once."""
    filling: dict[str, list[Triple]] = {}
    for triple in triples:
        if (name := triple.garment.name) not in filling and len(filling) == TILE:
            yield tuple(filling.pop(next(iter(filling))))
        filling.setdefault(name, []).append(triple)
        if len(filling[name]) == size:
            yield tuple(filling.pop(name))
    yield from map(tuple, filling.values())
