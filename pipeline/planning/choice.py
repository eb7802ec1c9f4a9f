"""Which avatars and takes a garment is run on: by its `avatars`, a `sample` or a list, and then the shard.

A take is what is chosen whole: one pose, or all the frames of a sequence. Every garment, avatar and take has a
64-bit key that follows from the seed and its name. A combination's key is a hash of the sum of its three.
A sample is the combinations with the smallest keys, so it barely changes when an avatar is added, and
shard i of n is those whose keys are i modulo n. An outfit from patterns has a hash of the sum of its entry's
key and its matches', so a million are keyed without being named.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, groupby

import numpy as np

from lobofit.backend.arrays import Array
from manifests.schema import among, digest
from pipeline.config.outfits import owners
from pipeline.config.schema import Config
from pipeline.planning.outfits import Outfits

Picked = dict[str, dict[int, Array]]  # by entry and outfit, (2, N) the numbers of avatars and takes, in order
_BLOCK = 1 << 16  # combinations held at once, which then fit in the processor's cache
_NONE = np.zeros((2, 0), np.int64)


def _mixed(keys: Array) -> Array:
    """SplitMix64's finaliser, in place."""
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    keys ^= keys >> np.uint64(31)
    return keys


class Choice:
    """Memory follows what is chosen. So does time, except that a sample must compute every combination's key once."""

    def __init__(
        self,
        config: Config,
        entries: Sequence[Outfits],
        avatars: Sequence[str],
        takes: Sequence[tuple[str, int]],
        listed: Picked | None,
        animated: Array,
    ) -> None:
        """`takes` are those of still garments, by pose and frame. A garment with a cache has one, numbered 0.

        The avatars of the mask `animated` have none of those takes, but one of their own, numbered `own_take`.
        """
        self._animated = animated
        self.own_take = len(takes)
        self._seed = config.seed
        self._avatars = avatars
        self._takes = takes
        self._members: dict[str, list[int]] = {}  # the avatars that a name, pattern or population stands for
        for number, name in enumerate(avatars):
            for owner in owners(name):
                self._members.setdefault(owner, []).append(number)
        self._piece_keys = {
            outfits.name: [
                np.array([self._key("piece", pattern, label) for label in labels], np.uint64)
                for pattern, labels in enumerate(outfits.labels)
            ]
            for outfits in entries
        }
        self.picked = self._sample(entries, config.sample) if config.sample else listed

    def blocks(self, takes: int) -> list[range]:
        """Ranges of avatars, each small enough for `pairs` to be asked for so many takes."""
        count = len(self._avatars)
        step = max(1, _BLOCK // max(takes, 1)) if self.picked is None else count
        return [range(start, start + step) for start in range(0, count, step)]

    def numbers(self, outfits: Outfits, shard: int, shards: int) -> Iterator[int]:
        """In order, the outfits that may have chosen pairs."""
        if self.picked is not None:
            return iter(sorted(self.picked.get(outfits.name, ())))
        if shards == 1 or not outfits.patterns:
            return iter(range(outfits.count))
        blocks = groupby(self._key_blocks(outfits), lambda block: block[0][0])  # by their outfits
        found = (
            np.unique(
                np.hstack([numbers[(keys % np.uint64(shards) == shard).any((1, 2))] for numbers, *_, keys in same])
            )
            for _, same in blocks
        )
        return chain.from_iterable(map(np.ndarray.tolist, found))

    def pairs(self, outfits: Outfits, number: int, block: range, takes: Array, shard: int, shards: int) -> Array:
        """(2, N) the avatars and takes that are chosen of these for one outfit, in order."""
        if self.picked is None:
            wearers = self.wearers(outfits)
            wearers = wearers[slice(*wearers.searchsorted([block.start, block.stop]))]
            pairs = np.stack([wearers.repeat(len(takes)), np.tile(takes, len(wearers))])
        elif (pairs := self.picked.get(outfits.name, {}).get(number, _NONE)).size:
            pairs = pairs[:, among(pairs[0], self.wearers(outfits)) & among(pairs[1], takes)]
        if self._animated.any() and not outfits.entry.moving:
            pairs = pairs[:, self._animated[pairs[0]] == (pairs[1] == self.own_take)]
        if shards == 1 or not pairs.size:
            return pairs
        keys = self._outfit_keys(outfits, np.array([number])) + self._avatar_keys[pairs[0]]
        return pairs[:, _mixed(keys + self._take_keys_of(outfits)[pairs[1]]) % np.uint64(shards) == shard]

    def wearers(self, outfits: Outfits) -> Array:
        """The numbers of the avatars that may wear them, in order."""
        if not outfits.entry.avatars:
            return np.arange(len(self._avatars))
        return np.unique([k for name in outfits.entry.avatars for k in self._members.get(name, ())]).astype(np.int64)

    def _key(self, *names: object) -> int:
        return int(digest(self._seed, *names), 16)

    @cached_property
    def _avatar_keys(self) -> Array:
        return np.array([self._key("avatar", name) for name in self._avatars], np.uint64)

    @cached_property
    def _take_keys(self) -> Array:
        return np.array([self._key("pose", *take) for take in (*self._takes, ())], np.uint64)

    def _take_keys_of(self, outfits: Outfits) -> Array:
        return np.zeros(1, np.uint64) if outfits.entry.moving else self._take_keys

    def _outfit_keys(self, outfits: Outfits, numbers: Array) -> Array:
        keys = np.full(len(numbers), self._key("garment", outfits.name), np.uint64)
        for piece_keys in reversed(self._piece_keys[outfits.name]):
            numbers, places = np.divmod(numbers, len(piece_keys))
            keys += piece_keys[places]
        return _mixed(keys) if outfits.patterns else keys

    def _key_blocks(self, outfits: Outfits) -> Iterator[tuple[Array, Array, Array, Array]]:
        """(N,) some outfits, (A,) some of their wearers, (T,) those wearers' takes, and the (N, A, T) keys."""
        groups = self._wearers_by_takes(outfits)
        outfit_step = max(1, _BLOCK // max(sum(len(wearers) * len(takes) for wearers, takes in groups), 1))
        for first in range(0, outfits.count, outfit_step):
            numbers = np.arange(first, min(first + outfit_step, outfits.count))
            outfit_keys = self._outfit_keys(outfits, numbers)[:, None, None]
            for wearers, takes in groups:
                take_keys = self._take_keys_of(outfits)[takes]
                wearer_step = max(1, _BLOCK // len(takes))
                for start in range(0, len(wearers), wearer_step):
                    block = wearers[start : start + wearer_step]
                    yield numbers, block, takes, _mixed(outfit_keys + self._avatar_keys[block, None] + take_keys)

    def _wearers_by_takes(self, outfits: Outfits) -> list[tuple[Array, Array]]:
        """Each group of avatars that may wear them in the same takes, and those takes."""
        wearers = self.wearers(outfits)
        animated = self._animated[wearers]
        groups = [(wearers[~animated], np.arange(self.own_take)), (wearers[animated], np.array([self.own_take]))]
        if outfits.entry.moving:
            groups = [(wearers, np.zeros(1, np.int64))]
        return [group for group in groups if len(group[0])]

    def chosen_wearers(self, outfits: Outfits) -> Array:
        """The avatars that wear them in any shard."""
        if self.picked is None:
            return self.wearers(outfits)
        return np.intersect1d(np.hstack([_NONE, *self.picked.get(outfits.name, {}).values()])[0], self.wearers(outfits))

    def _sample(self, entries: Sequence[Outfits], size: int) -> Picked:
        """One pass, which keeps the candidates under a bound, and lowers that whenever they have doubled."""
        bound = np.uint64(2**64 - 1)
        candidates = [np.zeros((5, 0), np.uint64)]  # keys, entries, outfits, avatars and takes
        count = 0
        for entry, outfits in enumerate(entries):
            for numbers, wearers, takes, keys in self._key_blocks(outfits):
                if not len(found := np.flatnonzero(keys <= bound)):
                    continue
                planes, rows, places = np.unravel_index(found, keys.shape)
                columns = np.stack([np.full(len(found), entry), numbers[planes], wearers[rows], takes[places]])
                candidates.append(np.vstack([keys.ravel()[found], columns.astype(np.uint64)]))
                count += len(found)
                if count >= 2 * size:
                    candidates = [_smallest(candidates, size)]
                    bound = candidates[0][0].max()
                    count = size
        chosen = _smallest(candidates, size)[1:].astype(np.int64)
        chosen = chosen[:, np.lexsort(chosen[::-1])]
        starts = np.flatnonzero(np.diff(chosen[:2], prepend=-1).any(0))
        picked: Picked = {}
        parts = np.split(chosen[2:], starts, axis=1)[1:]
        for (entry, number), pairs in zip(chosen[:2, starts].T.tolist(), parts, strict=True):
            picked.setdefault(entries[entry].name, {})[number] = pairs
        return picked


def _smallest(candidates: Sequence[Array], size: int) -> Array:
    """The columns with the smallest first entries, in their order."""
    joined = np.hstack(candidates)
    return joined[:, np.sort(np.argsort(joined[0])[:size])]
