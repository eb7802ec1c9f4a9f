"""More tries for rows that are not clean. Whether cloth passes through itself in a crease is partly chance."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lobofit.fit.coarse import STARTS
from lobofit.leg import Dressed, Leg
from lobofit.model.result import Outcome, Result
from lobofit.prepare.target import Target

_NEARLY = 60  # tangled vertices, under which a fit is worth more than one more try


def with_fresh_starts(targets: Sequence[Target], first: Leg, leg: Callable[[list[Target]], Leg]) -> Dressed:
    """A fit with no guess that stays tangled starts again with other contact. The least tangled result stands."""
    dressed = first.dress()
    for attempt in () if first.guesses else range(1, len(STARTS)):
        rows = np.flatnonzero((dressed.tangles > 0) & ((dressed.tangles < _NEARLY) | (attempt == 1)))
        if not len(rows):
            break
        chosen = leg([targets[row] for row in rows.tolist()])
        again = replace(chosen, attempt=attempt, tangled_hats=dressed.tangled_hats[rows]).dress()
        better = np.flatnonzero(again.tangles < dressed.tangles[rows])
        dressed.positions[rows[better].tolist()] = again.positions[better.tolist()]
        dressed.tangles[rows[better]], dressed.ends[-1] = again.tangles[better], again.ends[-1]
    return dressed


def with_second_tries(
    targets: Sequence[Target], outcomes: list[Outcome], refit: Callable[[list[Target]], list[Outcome]]
) -> list[Outcome]:
    """A draped row's body moves again at half the speed. That result stands only if it is clean. Both times count."""
    paths = {row: target.path for row, target in enumerate(targets) if target.path and not _is_clean(outcomes[row])}
    if not paths:
        return outcomes
    seconds = dict(
        zip(paths, refit([replace(targets[k], path=path.slower()) for k, path in paths.items()]), strict=True)
    )
    return [_better(first, seconds[row]) if row in seconds else first for row, first in enumerate(outcomes)]


def _is_clean(outcome: Outcome) -> bool:
    return isinstance(outcome, list) and all(result.metrics.clean for result in outcome)


def _better(first: Outcome, second: Outcome) -> Outcome:
    if isinstance(first, Exception) or isinstance(second, Exception):
        return first

    def billed(kept: Result, one: Result, other: Result) -> Result:
        metrics = replace(kept.metrics, runtime_s=one.metrics.runtime_s + other.metrics.runtime_s)
        return replace(kept, metrics=metrics, batch_size=one.batch_size)

    return list(map(billed, second if _is_clean(second) else first, first, second))
