"""Which triples a run has, in an order that lets workers reuse what they prepare. Nothing here holds them all."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from heapq import merge
from itertools import groupby, islice, pairwise
from operator import itemgetter

import numpy as np

import lobofit
from lobofit import errors
from lobofit.backend.arrays import Array
from manifests.planned import Planned
from manifests.schema import digest
from manifests.storage import Place
from pipeline.config.checks import batch_of, shard_of
from pipeline.config.draws import has_draws
from pipeline.config.outfits import owners
from pipeline.config.schema import Config, GarmentConfig, PoseConfig
from pipeline.planning.choice import Choice, Picked
from pipeline.planning.inputs import Input, Reader
from pipeline.planning.listed import listed_triples
from pipeline.planning.modes import Mode
from pipeline.planning.outfits import Outfits
from pipeline.planning.part_names import check_part_names
from pipeline.planning.populations import avatars_of
from pipeline.planning.tasks import Job, Triple, fitting
from pipeline.planning.timelines import Timeline
from pipeline.planning.timing import Timing

TILE = 4  # garments that take turns on each posed avatar. Workers keep as many prepared.
CHUNK = 8  # frames of a sequence in one task
Moment = tuple[Input[PoseConfig] | None, int]
Outfit = tuple[Outfits, int]  # an entry, and the number of one of its combinations


class Plan:
    def __init__(self, config: Config, reader: Reader | None = None) -> None:
        reader, self.config = reader or Reader(), config
        self._entries = {name: Outfits(name, entry, reader, config.seed) for name, entry in config.garments.items()}
        # One for each entry. Of one with patterns or draws it is the first outfit, with each draw's first value.
        self.garments = [outfits.firsts[""] for outfits in self._entries.values()]
        self.avatars = [reader.input(name, entry) for name, entry in avatars_of(config, reader)]
        self.timing = Timing(reader)
        framed = {name: self.timing.pose(name, entry) for name, entry in config.poses.items()}
        self.poses = {name: pose for name, (pose, _) in framed.items()}
        self.moments: list[Moment] = [(pose, k) for pose, frames in framed.values() for k in frames] or [(None, 0)]
        self._animated = np.array([avatar.entry.animated for avatar in self.avatars], bool)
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
        if self._animated.any():  # the take that is each one's own comes after the poses'
            self._simulated_takes = np.append(self._simulated_takes, len(self._take_starts) - 1)
        self._cache_timelines = [self.timing.garment(garment) for garment in self.variants if garment.entry.moving]
        self._listed = self._read_list(config.triples) if config.triples else None
        avatars = [avatar.name for avatar in self.avatars]
        entries = [*self._entries.values()]
        self._choice = Choice(config, entries, avatars, [*self._take_names()], self._listed, self._animated)
        self._time_animated_avatars()
        self._warn_of_unworn_poses()
        check_part_names(self.representatives())

    @property
    def warnings(self) -> list[str]:
        failing = [f"the rows of {name} will fail: {fault}" for name, fault in self.timing.faults]
        return [*failing, *self.timing.doubts]

    def _time_animated_avatars(self) -> None:
        """With each garment that they wear, so that every fault is known before the run."""
        for outfits in self._entries.values() if self._animated.any() else ():
            wearers = self._choice.chosen_wearers(outfits)
            for avatar in wearers[self._animated[wearers]].tolist():
                self._timeline(outfits, avatar)
                if not outfits.entry.moving:
                    self.timing.own_pose(self.avatars[avatar])

    def _warn_of_unworn_poses(self) -> None:
        """A sample is meant to leave some out, so those do not count."""
        still = [outfits for outfits in self._entries.values() if not outfits.entry.moving]
        if not any((~self._animated[self._choice.wearers(outfits)]).any() for outfits in still):
            unworn = [*self.poses]
            cause = "Poses are for still garments on avatars that have no clip or cache of their own."
        elif self._listed is not None:
            takes = {k for own in still for pairs in self._listed.get(own.name, {}).values() for k in pairs[1].tolist()}
            worn = {name for take, (name, _) in enumerate(self._take_names()) if take in takes}
            unworn = [name for name in self.poses if name not in worn]
            cause = f"No row of {self.config.triples} has it."
        else:
            return
        if unworn:
            self.timing.doubts.append(f"poses: nothing will wear {errors.listed(unworn)}. {cause}")

    def _take_names(self) -> Iterator[tuple[str, int]]:
        for start in self._take_starts[:-1].tolist():
            pose, frame = self.moments[start]
            yield pose.name if pose else "rest", 0 if self._modes[start] is Mode.SIMULATED else frame

    def _find(self, name: str) -> Outfit | None:
        for outfits in (self._entries[owner] for owner in owners(name) if owner in self._entries):
            if (number := outfits.number_of(name)) is not None:
                return outfits, number
        return None

    def _read_list(self, path: str) -> Picked:
        """Any frame of a simulation stands for all."""
        find = cache(self._find)

        def moving(name: str) -> bool | None:
            return found[0].entry.moving if (found := find(name)) else None

        moments = [(pose.name if pose else "rest", frame) for pose, frame in self.moments]
        names = [avatar.name for avatar in self.avatars]
        animated = set(np.flatnonzero(self._animated).tolist())
        listed = listed_triples(Place(path), moving, names, moments, self.timing.doubts, animated)
        picked: Picked = {}
        for (outfits, number), ordinals in zip(filter(None, map(find, listed)), listed.values(), strict=True):
            avatars, moment = np.divmod(ordinals, 1 if outfits.entry.moving else len(moments))
            takes = self._take_starts.searchsorted(moment, "right") - 1
            takes[self._animated[avatars] & (not outfits.entry.moving)] = len(self._take_starts) - 1
            picked.setdefault(outfits.name, {})[number] = np.unique([avatars, takes], axis=1)
        return picked

    @property
    def variants(self) -> list[Input[GarmentConfig]]:
        """`garments`, and each of them as it is overridden for some avatar."""
        return [garment for outfits in self._entries.values() for garment in outfits.firsts.values()]

    def representatives(self) -> Iterator[Input[GarmentConfig]]:
        """A few garments that have every piece between them, and so every file."""
        return (garment for outfits in self._entries.values() for _, garment in outfits.representatives())

    @property
    def garment_count(self) -> int:
        """With every outfit, chosen or not."""
        return sum(outfits.count for outfits in self._entries.values())

    def product_size(self) -> int | None:
        """The triples of all shards, without going through them. None if a sample or a list chooses among them."""
        if self._choice.picked is not None:
            return None
        total = 0
        for outfits in self._entries.values():
            wearers = self._choice.wearers(outfits)
            timed = wearers[self._animated[wearers] | outfits.entry.moving].tolist()
            frames = sum(len(self._timeline(outfits, avatar).frames) for avatar in timed)
            total += outfits.count * (frames + (len(wearers) - len(timed)) * len(self.moments))
        return total

    def body_count(self) -> int:
        """Of the posed bodies that still garments may be put on."""
        own = [len(self.timing.avatar(self.avatars[k]).frames) for k in np.flatnonzero(self._animated)]
        return sum(own) + (len(self.avatars) - len(own)) * len(self.moments)

    def _timeline(self, outfits: Outfits, number: int) -> Timeline:
        """For a garment with a cache on any avatar, or for any garment on an animated one."""
        avatar = self.avatars[number]
        if not outfits.entry.moving:
            return self.timing.avatar(avatar)
        garment = outfits.firsts[outfits.override_for(avatar.name)]
        return self.timing.pair(garment, avatar) if avatar.entry.animated else self.timing.garment(garment)

    def thinned(self, factor: int) -> "Plan":
        """About one in `factor` of its takes, at random."""
        part = copy(self)
        part.shards *= factor
        return part

    def unsharded(self) -> "Plan":
        whole = copy(self)
        whole.shard, whole.shards = 0, 1
        return whole

    @property
    def shard_name(self) -> str:
        return "all" if self.shards == 1 else f"{self.shard}-of-{self.shards}"

    def __iter__(self) -> Iterator[Triple]:
        """Each pair's first row comes well before its others, so that they find its rest fit stored."""
        for tile in self._tiles() if len(self._still_takes) else ():
            for first in (True, False):
                for block in self._choice.blocks(len(self._still_takes)):
                    yield from self._tile_triples(tile, block, first)
        yield from (triple for garment in self.garments for sequence in self.sequences(garment) for triple in sequence)

    def _chosen(self, outfits: Outfits) -> Iterator[Outfit]:
        return ((outfits, number) for number in self._choice.numbers(outfits, self.shard, self.shards))

    def _tiles(self) -> Iterator[list[Outfit]]:
        """The still garments, a few at a time. Those that share their rest fits are parted only if too many."""
        groups: dict[object, list[Outfits]] = {}
        for outfits in (outfits for outfits in self._entries.values() if not outfits.entry.moving):
            key = fitting(outfits.firsts[""])
            groups.setdefault(key if key in self.job.shared_fits else outfits, []).append(outfits)
        tile: list[Outfit] = []
        for group in groups.values():
            waiting = merge(*map(self._chosen, group), key=itemgetter(1))
            while together := list(islice(waiting, TILE)):
                if len(tile) + len(together) > TILE:
                    yield tile
                    tile = []
                tile += together
        yield from [tile] * bool(tile)

    def _tile_triples(self, tile: Sequence[Outfit], block: range, first: bool) -> Iterator[Triple]:
        """Each pair's first row, or else its others: by avatar, then by moment, then by garment."""
        if not first and len(self._still_takes) == 1:
            return
        columns = []
        for place, outfit in enumerate(tile):
            avatars, takes = self._choice.pairs(*outfit, block, self._still_takes, self.shard, self.shards)
            wanted = (np.diff(avatars, prepend=-1) > 0) == first
            columns.append(np.stack([avatars, self._take_starts[takes], np.full(len(takes), place)])[:, wanted])
        joined = np.hstack(columns)
        for avatar, moment, place in zip(*joined[:, np.lexsort(joined[::-1])].tolist(), strict=True):
            outfits, number = tile[int(place)]
            yield self._triple(outfits, number, avatar, moment)

    def _triple(self, outfits: Outfits, number: int, avatar: int, moment: int) -> Triple:
        pose, frame = self.moments[moment]
        garment = outfits.worn_by(number, self.avatars[avatar].name)
        ordinal = avatar * len(self.moments) + moment
        start = self.timing.pose_starts[pose.name] if pose else 0
        return Triple(garment, self.avatars[avatar], pose, frame, ordinal, self._modes[moment], start)

    def _sequence_takes(self, outfits: Outfits) -> Iterator[tuple[int, int, int]]:
        """The numbers of each chosen sequence's outfit, avatar and take."""
        takes = np.zeros(1, np.int64) if outfits.entry.moving else self._simulated_takes
        for _, number in self._chosen(outfits) if len(takes) else ():
            for block in self._choice.blocks(len(takes)):
                pairs = self._choice.pairs(outfits, number, block, takes, self.shard, self.shards)
                yield from ((number, avatar, take) for avatar, take in pairs.T.tolist())

    def names_with_sequences(self) -> list[str]:
        """Of the garments that have any."""
        return [
            outfits.name_of(number)
            for outfits in self._entries.values()
            for number, _ in groupby(self._sequence_takes(outfits), itemgetter(0))
        ]

    def sequences(self, garment: Input[GarmentConfig]) -> Iterator[list[Triple]]:
        """For the entry of one of `garments`: the frames of each cache, simulated pose and animated avatar."""
        found = self._find(garment.name)
        assert found
        outfits, _ = found
        for number, avatar, take in self._sequence_takes(outfits):
            if outfits.entry.moving or self._animated[avatar]:
                yield self._own_sequence(outfits, number, avatar)
            else:
                yield [self._triple(outfits, number, avatar, k) for k in range(*self._take_starts[take : take + 2])]

    def _own_sequence(self, outfits: Outfits, number: int, avatar: int) -> list[Triple]:
        """The frames of a garment or an avatar that brings its own motion."""
        wearer = self.avatars[avatar]
        worn = outfits.worn_by(number, wearer.name)
        timeline = self._timeline(outfits, avatar)
        pose = None if outfits.entry.moving else self.timing.own_pose(wearer)
        mode = Mode.CACHED if outfits.entry.moving else Mode.SIMULATED
        first = avatar * timeline.frames.stop
        return [
            Triple(worn, wearer, pose, k, first + k, mode, timeline.start, timeline.offset) for k in timeline.frames
        ]

    def simulations(self) -> Iterator[list[Triple]]:
        return (frames for g in self.garments if not g.entry.moving for frames in self.sequences(g))

    def whole_hash(self) -> str:
        """Equal for two plans, of any shards, only if `planned` is."""
        inputs: list[Input] = [*self.avatars, *filter(None, self.poses.values())]
        listed = (self._listed or {}).items()
        return digest(
            [(given.name, given.origin) for given in inputs],
            [outfits.origin() for outfits in self._entries.values()],
            [*self.poses],
            [*self.timing.pose_starts.values(), *map(repr, self._cache_timelines)],
            {name: {number: pairs.tolist() for number, pairs in own.items()} for name, own in listed},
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
        is_drawn = any(has_draws(layer.typed.get("material")) for layer in entry.layers)
        fabrics = garment.name if is_drawn else garment.draping
        drapes[fitting(garment)].add((fabrics, entry.wrinkles, entry.settings and entry.settings.wrinkles))
    return frozenset(key for key in names if len(names[key]) > 1 and len(drapes[key]) > 1)
