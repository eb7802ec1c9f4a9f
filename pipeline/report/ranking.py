"""Which rows are worst, and which of them a page holds."""

import numpy as np
import pandas as pd

from manifests.compare import LIMITS
from manifests.schema import ACCEPTED, FAILED, KEY, METRICS, REJECTED

ORDER = (REJECTED, FAILED, ACCEPTED)  # a rejected row can be looked at, and one bad file fails thousands
_TAKE = ["garment", "layer", "avatar", "pose"]  # the same for all frames of a sequence


def badness(rows: pd.DataFrame) -> pd.Series:
    """The sum of the metrics, each against its run's median, less what the source had already.

    Flicker counts by how far it is over the source's, so that a quick motion is no worse than a slow one.
    """
    own = {
        "self_intersection_ratio": rows["self_intersection_ratio"] - rows["source_self_intersection_ratio"].fillna(0),
        "stretch": rows["stretch"] - 1,
    }
    total = pd.Series(0.0, rows.index)
    for name in METRICS:
        values, limit = own.get(name, rows[name]).clip(lower=0), LIMITS[name]
        if name == "flicker":
            source = rows["source_flicker"]
            total += ((values - source).clip(lower=0) / source.clip(lower=limit.absolute / limit.relative)).fillna(0)
        elif len(measured := values.dropna()):
            total += values.fillna(0) / max(measured.median(), limit.absolute)
    return total


def worst_first(rows: pd.DataFrame) -> pd.DataFrame:
    keys = rows[list(KEY)].assign(rank=rows["status"].map(ORDER.index), goodness=-badness(rows))
    return rows.loc[keys.sort_values(["rank", "goodness", *KEY]).index]


def in_turn(rows: pd.DataFrame) -> pd.Index:
    """Rows that are worst first, with sequences taking turns, and reasons of failure: so none crowds the others out."""
    failed = rows["status"] == FAILED
    turns = rows.groupby(["status", *_TAKE], sort=False, dropna=False).cumcount()
    turns[failed] = rows[failed].groupby("reason", sort=False, dropna=False).cumcount()
    return rows.index[np.argsort(turns.to_numpy(), kind="stable")]


def chosen(rows: pd.DataFrame, most: dict[str, int]) -> pd.Index:
    """So many rows of each status. Of accepted ones, half are the worst and half a sample of the others."""
    found = []
    for status, count in most.items():
        own = in_turn(rows[rows["status"] == status])
        worst = count // 2 if status == ACCEPTED else count
        found += [*own[:worst], *np.random.default_rng(0).permutation(own[worst:])[: count - worst]]
    return pd.Index(found, int)
