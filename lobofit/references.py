"""The solutions that poses start from: a pair's rest fit, or a sequence's first frame.

Each is the same whoever solves it, so no pose depends on which worker did the others.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from lobofit.backend.arrays import Array
from lobofit.backend.devices import MOST_ROWS
from lobofit.backend.tensors import to_device, to_host
from lobofit.batch.bodies import BodyBatch
from lobofit.batch.cloth_on_body import Fitted, Rest
from lobofit.batch.problem import Guess
from lobofit.leg import Dressed, Leg
from lobofit.prepare.target import Target
from lobofit.retry import with_fresh_starts


class FitStore(Protocol):
    """Where workers leave each other a garment's (W, 3) rest fits, by their targets' keys."""

    def get(self, key: str) -> Array | None: ...

    def put(self, key: str, positions: Array) -> None: ...


class References:
    def __init__(self, rest: Callable[[], Rest], leg: Callable[[list[Target]], Leg]) -> None:
        self._rest, self._leg = rest, leg
        self.store: FitStore | None = None
        self._guesses: OrderedDict[str, list[Guess]] = OrderedDict()
        self._latest: tuple[list[str], Fitted] | None = None

    def guesses(self, references: Sequence[Target]) -> list[Guess]:
        """For each layer."""
        known = {key: self._guesses.get(key) for key in _keys(references)}
        if missing := _distinct(references, lambda key: not known[key]):
            known.update(self._keep_guesses(missing, self._leg(missing).dress(guesses_only=True)))
        rows = [known[key] or [] for key in _keys(references)]
        return [Guess._make(map(torch.stack, zip(*layer, strict=True))) for layer in zip(*rows, strict=True)]

    def _fits(self, references: Sequence[Target]) -> Tensor:
        """(B, W, 3) in each body's standard space."""
        known = {key: self.store.get(key) if self.store else None for key in set(_keys(references))}
        if missing := _distinct(references, lambda key: known[key] is None):
            self.remember(missing, dressed := with_fresh_starts(missing, self._leg(missing), self._leg))
            known.update(zip(_keys(missing), to_host(dressed.positions), strict=True))
        return to_device([known[key] for key in _keys(references)], self._rest().positions.device)

    def fitted(self, references: Sequence[Target]) -> Fitted:
        if not self._latest or self._latest[0] != _keys(references):
            self._latest, positions = None, self._fits(references)
            bodies = BodyBatch([reference.body for reference in references], positions.device)
            self._latest = _keys(references), Fitted(self._rest().worn_by(positions, bodies), bodies)
        return self._latest[1]

    def remember(self, targets: Sequence[Target], dressed: Dressed) -> None:
        """The finished rows that have a key."""
        self._keep_guesses(targets, dressed)
        for target, positions in zip(targets, dressed.positions, strict=True):
            if self.store and target.key:
                self.store.put(target.key, to_host(positions))

    def _keep_guesses(self, targets: Sequence[Target], dressed: Dressed) -> dict[str, list[Guess]]:
        rows = {target.key: row for row, target in enumerate(targets) if target.key}
        found = {key: [Guess._make(part[row] for part in g) for g in dressed.guesses] for key, row in rows.items()}
        self._guesses.update(found)
        while len(self._guesses) > MOST_ROWS:
            self._guesses.popitem(last=False)
        return found


def _keys(references: Sequence[Target]) -> list[str]:
    return [str(reference.key) for reference in references]


def _distinct(references: Sequence[Target], wanted: Callable[[str], bool]) -> list[Target]:
    return [target for key, target in dict(zip(_keys(references), references, strict=True)).items() if wanted(key)]
