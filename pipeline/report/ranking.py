"""Which rows are worst, and which of them a page holds."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from manifests.compare import LIMITS
from manifests.schema import ACCEPTED, FAILED, KEY, METRICS, REJECTED, SHAPE_ERRORS

ORDER = (REJECTED, FAILED, ACCEPTED)  # a rejected row can be looked at, and one bad file fails thousands
_TAKE = ["garment", "layer", "avatar", "pose"]  # the same for all frames of a sequence


class Columns(Protocol):
    """A DataFrame, or something that reads each column only when it is asked for."""

    def __getitem__(self, name: str, /) -> pd.Series: ...


def badness(rows: Columns) -> pd.Series:
    """The sum of the metrics, each against its run's median, less what the source had already.

    Flicker counts by how far it is over the source's, so that a quick motion is no worse than a slow one.
    Area counts by how far it is from the rest fit's. Folds never count.
    """
    total: Any = 0.0
    counts_folds = rows["cloth"].notna() & rows["area_ratio"].isna()
    for name in (*METRICS, "area_ratio"):
        values = rows[name]
        limit = LIMITS[name]
        if name == "self_intersection_ratio":
            values = rows["new_intersection_ratio"].fillna(values - rows["source_self_intersection_ratio"].fillna(0))
        elif name == "stretch":
            values = values - 1
        elif name == "area_ratio":
            values = (values - 1).abs()
        elif name in SHAPE_ERRORS:
            values = values.mask(counts_folds)
        values = values.clip(lower=0)
        if name == "flicker":
            source = rows["source_flicker"]
            total += ((values - source).clip(lower=0) / source.clip(lower=limit.absolute / limit.relative)).fillna(0)
        elif values.notna().any():
            total += values.fillna(0) / max(values.median(), limit.absolute)
    return total


def worst_first(rows: pd.DataFrame, metrics: Columns | None = None) -> pd.DataFrame:
    """`metrics` are those of `rows`, if it does not have them itself."""
    rank = pd.Categorical(rows["status"], ORDER).codes
    goodness = -badness(rows if metrics is None else metrics).to_numpy()
    names = [pd.factorize(rows[name], sort=True)[0] for name in reversed(KEY)]
    return rows.iloc[np.lexsort([*names, goodness, rank])]


def in_turn(rows: pd.DataFrame) -> pd.Index:
    """Rows that are worst first, with sequences taking turns, and reasons of failure: so none crowds the others out."""
    failed = rows["status"] == FAILED
    turns = rows.groupby(["status", *_TAKE], sort=False, dropna=False, observed=True).cumcount()
    turns[failed] = rows[failed].groupby("reason", sort=False, dropna=False, observed=True).cumcount()
    return rows.index[np.argsort(turns.to_numpy(), kind="stable")]


def chosen(rows: pd.DataFrame, most: dict[str, int]) -> pd.Index:
    """So many rows of each status. Of accepted ones, half are the worst and half a sample of the others.

    The sample is drawn by place in the manifest, so a review changes it by a row or two.
    """
    found = []
    lots = np.random.default_rng(0).random(rows.index.to_numpy().max(initial=0) + 1)
    for status, count in most.items():
        own = in_turn(rows[rows["status"] == status])
        worst = count // 2 if status == ACCEPTED else count
        others = own[worst:].to_numpy()
        found += [*own[:worst], *others[np.argsort(lots[others])[: count - worst]]]
    return pd.Index(found, int)
