"""A second try for rows that are not clean. Whether cloth passes through itself in a crease is partly chance."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lobofit.leg import Dressed, Leg
from lobofit.model.result import Outcome, Result
from lobofit.prepare.target import Target


def fitted_twice(targets: Sequence[Target], first: Leg, leg: Callable[[list[Target]], Leg]) -> Dressed:
    """A fit with no guess that stays tangled starts again with firmer contact. The less tangled result stands."""
    dressed = first.dress()
    if first.guesses or not len(rows := np.flatnonzero(dressed.tangles)):
        return dressed
    second = replace(leg([targets[row] for row in rows.tolist()]), second_try=True).dress()
    better = np.flatnonzero(second.tangles < dressed.tangles[rows])
    dressed.positions[rows[better].tolist()] = second.positions[better.tolist()]
    dressed.ends[-1] = second.ends[-1]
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
