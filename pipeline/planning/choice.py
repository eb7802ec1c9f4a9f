"""Which avatars and takes a garment is run on: by its `avatars`, a `sample` or a list, and then the shard.

A take is what is chosen whole: one pose, or all the frames of a sequence. Every garment, avatar and take has a
64-bit key that follows from the seed and its name. A combination's key is a hash of the sum of its three.
A sample is the combinations with the smallest keys, so it barely changes when an avatar is added, and
shard i of n is those whose keys are i modulo n.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from manifests.schema import digest
from pipeline.config.schema import Config, GarmentConfig
from pipeline.planning.inputs import Input

Garment = Input[GarmentConfig]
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
        garments: Sequence[Garment],
        avatars: Sequence[str],
        takes: Sequence[tuple[str, int]],
        listed: Mapping[str, Array] | None,
    ) -> None:
        """`takes` are those of still garments, by pose and frame. A garment with a cache has one, numbered 0.

        `listed` has, by garment, (2, N) numbers of avatars and takes, in order.
        """
        self._seed = config.seed
        self._avatars = avatars
        self._takes = takes
        self._members: dict[str, list[int]] = {}  # the avatars that a name, pattern or population stands for
        for number, name in enumerate(avatars):
            parts = name.split("/")
            for length in range(len(parts)):
                self._members.setdefault("/".join(parts[: length + 1]), []).append(number)
        self._picked = self._sample(garments, config.sample) if config.sample else listed

    def blocks(self, takes: int) -> list[range]:
        """Ranges of avatars, each small enough for `pairs` to be asked for so many takes."""
        count = len(self._avatars)
        step = max(1, _BLOCK // max(takes, 1)) if self._picked is None else count
        return [range(start, start + step) for start in range(0, count, step)]

    def pairs(self, garment: Garment, block: range, takes: Array, shard: int, shards: int) -> Array:
        """(2, N) the avatars and takes that are chosen of these, in order."""
        if self._picked is None:
            wearers = self._wearers(garment)
            wearers = wearers[slice(*wearers.searchsorted([block.start, block.stop]))]
            pairs = np.stack([wearers.repeat(len(takes)), np.tile(takes, len(wearers))])
        elif (pairs := self._picked.get(garment.name, _NONE)).size:
            pairs = pairs[:, np.isin(pairs[0], self._wearers(garment)) & np.isin(pairs[1], takes)]
        if shards == 1 or not pairs.size:
            return pairs
        avatar_keys, take_keys = self._keys(garment)
        return pairs[:, _mixed(avatar_keys[pairs[0]] + take_keys[pairs[1]]) % np.uint64(shards) == shard]

    def _wearers(self, garment: Garment) -> Array:
        if not garment.entry.avatars:
            return np.arange(len(self._avatars))
        return np.unique([k for name in garment.entry.avatars for k in self._members.get(name, ())]).astype(np.int64)

    def _key(self, *names: object) -> int:
        return int(digest(self._seed, *names), 16)

    @cached_property
    def _avatar_keys(self) -> Array:
        return np.array([self._key("avatar", name) for name in self._avatars], np.uint64)

    @cached_property
    def _take_keys(self) -> Array:
        return np.array([self._key("pose", *take) for take in self._takes], np.uint64)

    def _keys(self, garment: Garment) -> tuple[Array, Array]:
        """Those of the avatars, each with the garment's added, and those of its takes."""
        takes = np.zeros(1, np.uint64) if garment.entry.moving else self._take_keys
        return self._avatar_keys + np.uint64(self._key("garment", garment.name)), takes

    def _key_blocks(self, garment: Garment) -> Iterator[tuple[Array, Array]]:
        """(A,) some of its wearers, and (A, takes) their combinations' keys."""
        wearers = self._wearers(garment)
        avatar_keys, take_keys = self._keys(garment)
        step = max(1, _BLOCK // len(take_keys))
        for start in range(0, len(wearers), step):
            block = wearers[start : start + step]
            yield block, _mixed(avatar_keys[block, None] + take_keys)

    def _sample(self, garments: Sequence[Garment], size: int) -> dict[str, Array]:
        """One pass, which keeps the candidates under a bound, and lowers that whenever they have doubled."""
        bound = np.uint64(2**64 - 1)
        candidates = [np.zeros((4, 0), np.uint64)]  # keys, garments, avatars and takes
        count = 0
        for number, garment in enumerate(garments):
            for wearers, keys in self._key_blocks(garment):
                rows, takes = np.divmod(np.flatnonzero(keys <= bound), keys.shape[1])
                if not len(rows):
                    continue
                numbers = np.stack([np.full(len(rows), number), wearers[rows], takes]).astype(np.uint64)
                candidates.append(np.vstack([keys[rows, takes], numbers]))
                count += len(rows)
                if count >= 2 * size:
                    candidates = [_smallest(candidates, size)]
                    bound = candidates[0][0].max()
                    count = size
        _, owners, *pairs = _smallest(candidates, size).astype(np.int64)
        parts = np.split(np.stack(pairs), owners.searchsorted(np.arange(1, len(garments))), axis=1)
        return {garment.name: part for garment, part in zip(garments, parts, strict=True)}


def _smallest(candidates: Sequence[Array], size: int) -> Array:
    """The columns with the smallest first entries, in their order."""
    joined = np.hstack(candidates)
    return joined[:, np.sort(np.argsort(joined[0])[:size])]
