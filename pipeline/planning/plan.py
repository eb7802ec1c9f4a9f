"""Which triples a run has, in an order that lets workers reuse what they prepare. Nothing here holds them all."""

import random
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise

import numpy as np

import lobofit
from lobofit.backend.arrays import Array
from lobofit.constants.pose import ClipCorrection
from lobofit.errors import InputError
from manifests.planned import Planned
from manifests.schema import digest
from manifests.storage import Place, patiently
from pipeline.config.checks import batch_of, frame_range, is_among, shard_of
from pipeline.config.schema import Config, GarmentConfig, PoseConfig
from pipeline.planning.choice import Choice
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Input, Reader, avatars_of
from pipeline.planning.listed import listed_triples
from pipeline.planning.modes import Mode
from pipeline.planning.part_names import check_part_names
from pipeline.planning.tasks import Job, Triple, fitting

TILE = 4  # garments that take turns on each posed avatar. Workers keep as many prepared.
CHUNK = 8  # frames of a sequence in one task
Moment = tuple[Input[PoseConfig] | None, int]


class Plan:
    def __init__(self, config: Config, reader: Reader | None = None) -> None:
        reader, self.config = reader or Reader(), config
        self.garments = [reader.input(name, replace(entry, overrides={})) for name, entry in config.garments.items()]
        self._overridden = {g.name: dict(_overridden(g, config.garments[g.name], reader)) for g in self.garments}
        self.avatars = [reader.input(name, entry) for name, entry in avatars_of(config)]
        framed = {name: _pose(reader, name, entry) for name, entry in config.poses.items()}
        self.poses = {name: pose for name, (pose, _) in framed.items()}
        self.moments: list[Moment] = [(pose, k) for pose, frames in framed.values() for k in frames] or [(None, 0)]
        self.shard, self.shards = shard_of(config.shard)
        formats = config.format, config.body_format, tuple(config.sequence_formats)
        speed = config.resources.cpus, batch_of(config.batch), any(self.poses.values())
        dressing = config.dressed, config.hide_covered
        self.job = Job(str(config.out), *formats, config.cycle, config.previews, config.limits, *speed, *dressing)
        self.job = replace(self.job, shared_fits=_shared_fits(self.variants))
        self._modes = [Mode.of_pose(pose.entry if pose else None) for pose, _ in self.moments]
        # A take is one moment, or all those of a simulated pose.
        simulated = np.array([mode is Mode.SIMULATED for mode in self._modes])
        starts_pose = [True, *(a[0] is not b[0] for a, b in pairwise(self.moments))]
        self._take_starts = np.append(np.flatnonzero(~simulated | starts_pose), len(self.moments))
        self._still_takes = np.flatnonzero(~simulated[self._take_starts[:-1]])
        self._simulated_takes = np.flatnonzero(simulated[self._take_starts[:-1]])
        self.warnings: list[str] = []
        self.frames = {garment: self._sequence_frames(garment) for garment in self.variants if garment.entry.moving}
        self._listed = self._read_list(config.triples) if config.triples else None
        avatars = [avatar.name for avatar in self.avatars]
        self._choice = Choice(config, self.garments, avatars, [*self._take_names()], self._listed)
        check_part_names(self.variants)

    def _sequence_frames(self, garment: Input[GarmentConfig]) -> range:
        from pipeline.planning import reading

        try:
            return patiently(lambda: reading.sequence_frames(garment))
        except InputError as error:
            self.warnings.append(unstaged(f"the rows of {garment.name} will fail: {error}"))
            return range(1)  # a worker meets the same fault, and the row says what it is

    def _take_names(self) -> Iterator[tuple[str, int]]:
        for start in self._take_starts[:-1].tolist():
            pose, frame = self.moments[start]
            yield pose.name if pose else "rest", 0 if self._modes[start] is Mode.SIMULATED else frame

    def _read_list(self, path: str) -> dict[str, Array]:
        """By garment, (2, N) its avatars and takes. Any frame of a simulation stands for all."""
        moving = {garment.name: garment.entry.moving for garment in self.garments}
        moments = [(pose.name if pose else "rest", frame) for pose, frame in self.moments]
        listed = listed_triples(Place(path), moving, [avatar.name for avatar in self.avatars], moments, self.warnings)
        pairs = {}
        for name, ordinals in listed.items():
            avatars, moment = np.divmod(ordinals, 1 if moving[name] else len(moments))
            pairs[name] = np.unique([avatars, self._take_starts.searchsorted(moment, "right") - 1], axis=1)
        return pairs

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
        for tile in self._tiles():
            for first in (True, False):
                for block in self._choice.blocks(len(self._still_takes)):
                    yield from self._tile_triples(tile, block, first)
        yield from (triple for garment in self.garments for sequence in self.sequences(garment) for triple in sequence)

    def _tiles(self) -> list[list[Input[GarmentConfig]]]:
        """The still garments, a few at a time. Those that share their rest fits are parted only if too many."""
        groups: dict[object, list[Input[GarmentConfig]]] = {}
        for garment in (garment for garment in self.garments if not garment.entry.moving):
            shared = fitting(garment) in self.job.shared_fits
            groups.setdefault(fitting(garment) if shared else garment, []).append(garment)
        tiles: list[list[Input[GarmentConfig]]] = []
        for together in (group[k : k + TILE] for group in groups.values() for k in range(0, len(group), TILE)):
            if not tiles or len(tiles[-1]) + len(together) > TILE:
                tiles.append([])
            tiles[-1] += together
        return tiles

    def _tile_triples(self, tile: Sequence[Input[GarmentConfig]], block: range, first: bool) -> Iterator[Triple]:
        """Each pair's first row, or else its others: by avatar, then by moment, then by garment."""
        columns = []
        for number, garment in enumerate(tile):
            avatars, takes = self._choice.pairs(garment, block, self._still_takes, self.shard, self.shards)
            wanted = (np.diff(avatars, prepend=-1) > 0) == first
            columns.append(np.stack([avatars, self._take_starts[takes], np.full(len(takes), number)])[:, wanted])
        joined = np.hstack(columns)
        for avatar, moment, number in zip(*joined[:, np.lexsort(joined[::-1])].tolist(), strict=True):
            yield self._triple(tile[number], avatar, moment)

    def _triple(self, garment: Input[GarmentConfig], avatar: int, moment: int) -> Triple:
        pose, frame = self.moments[moment]
        ordinal = avatar * len(self.moments) + moment
        return Triple(self.worn_by(garment, avatar), self.avatars[avatar], pose, frame, ordinal, self._modes[moment])

    def sequences(self, garment: Input[GarmentConfig]) -> Iterator[list[Triple]]:
        """A cache's frames on each avatar; or for a still garment, those of each simulated pose."""
        takes = np.zeros(1, np.int64) if garment.entry.moving else self._simulated_takes
        for block in self._choice.blocks(len(takes)) if len(takes) else ():
            for avatar, take in self._choice.pairs(garment, block, takes, self.shard, self.shards).T.tolist():
                if garment.entry.moving:
                    variant = self.worn_by(garment, avatar)
                    frames = self.frames[variant]
                    start = avatar * frames.stop
                    yield [Triple(variant, self.avatars[avatar], None, k, start + k, Mode.CACHED) for k in frames]
                else:
                    yield [self._triple(garment, avatar, k) for k in range(*self._take_starts[take : take + 2])]

    def simulations(self) -> Iterator[list[Triple]]:
        return (frames for g in self.garments if not g.entry.moving for frames in self.sequences(g))

    def whole_hash(self) -> str:
        """Equal for two plans, of any shards, only if `planned` is."""
        inputs: list[Input] = [*self.variants, *self.avatars, *filter(None, self.poses.values())]
        return digest(
            [(given.name, given.origin) for given in inputs],
            [[*self.poses], *map(list, self._overridden.values())],
            [*map(repr, self.frames.values())],
            self._listed and {name: pairs.tolist() for name, pairs in self._listed.items()},
            [self.config.sample, self.config.seed, self.job.fingerprint, lobofit.__version__],
        )

    def planned(self) -> Planned:
        """The rows of all shards."""
        judge = int(self.job.judge_fingerprint, 16)
        rows = (
            (int(name, 16), triple.solve_fingerprint(self.job) ^ judge ^ triple.write_fingerprint(self.job))
            for triple in self.unsharded()
            for name in triple.ids()
        )
        ids, fingerprints = np.fromiter(rows, np.dtype((np.uint64, 2))).T
        order = np.argsort(ids)
        return Planned(ids[order], fingerprints[order], self.whole_hash())


def ids_of(triples: Iterable[Triple]) -> Array:
    """Their rows' ids, as sorted numbers."""
    return np.sort(np.fromiter((int(name, 16) for triple in triples for name in triple.ids()), np.uint64))


def _shared_fits(garments: Iterable[Input[GarmentConfig]]) -> frozenset[str]:
    """The `fitting` of those that differ from another garment only in how they drape."""
    names: dict[str, set[str]] = defaultdict(set)
    drapes: dict[str, set[object]] = defaultdict(set)
    for garment in (garment for garment in garments if not garment.entry.moving):
        entry = garment.entry
        names[fitting(garment)].add(garment.name)
        drapes[fitting(garment)].add((garment.draping, entry.wrinkles, entry.settings and entry.settings.wrinkles))
    return frozenset(key for key in names if len(names[key]) > 1 and len(drapes[key]) > 1)


def _overridden(
    garment: Input[GarmentConfig], entry: GarmentConfig, reader: Reader
) -> Iterator[tuple[str, Input[GarmentConfig]]]:
    """It is still one garment, so it keeps its split."""
    for name, own in entry.overrides.items():
        yield name, replace(reader.input(garment.name, own), identity=garment.identity)


def _pose(reader: Reader, name: str, entry: PoseConfig) -> tuple[Input[PoseConfig] | None, Sequence[int]]:
    """A pose, and its chosen frames. Those of a simulation are mended as one clip, and so are frames that are close."""
    if not entry.motion:
        return None, [0]
    from pipeline.planning import reading  # slow to import, and a run at rest does without

    pose = reader.input(name, entry)
    motion = patiently(lambda: reading.motion(pose))
    frames: Sequence[int] = frame_range(entry.frames, len(motion))
    if not frames:
        raise InputError(f"poses.{name}.frames: {entry.frames} has none of the {len(motion)} frames.", named=True)
    interval = (frames[1] - frames[0]) / motion.fps if len(frames) > 1 else np.inf
    close = entry.sample is None and interval < ClipCorrection.KEY_SECONDS + 1e-9
    if entry.sample is not None:
        frames = sorted(random.Random(entry.seed).sample(frames, min(entry.sample, len(frames))))
    return replace(pose, smooth=bool(entry.clear_limbs and (entry.simulate or close))), frames
