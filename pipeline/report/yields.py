"""Rows by status, for each garment on each avatar or in each pose."""

from typing import Any

import pandas as pd

from manifests.schema import ACCEPTED, STATUSES

_MOST = 40  # names down a grid, and across it


def tally(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A column of counts for each status."""
    counts = pd.DataFrame({status: rows["status"] == status for status in STATUSES})
    return counts.groupby([rows[name] for name in by], observed=True).sum()


def grid(rows: pd.DataFrame, across: str) -> tuple[dict[str, Any], pd.Index]:
    """Garments by avatars or poses, those of lowest yield where there are too many; and the rows that show each cell.

    Rows must be worst first. A cell is its garment, its column, and its counts; a total has None for one of the two.
    """
    down, along = (_lowest(tally(rows, [name])) for name in ("garment", across))
    within = rows[rows["garment"].isin(down.index) & rows[across].isin(along.index)]
    cells = [[*names, *counts] for names, *counts in tally(within, ["garment", across]).itertuples()]
    cells += [[name, None, *counts] for name, *counts in down.itertuples()]
    cells += [[None, name, *counts] for name, *counts in along.itertuples()]
    found = {
        "across": across,
        "garments": down.index.tolist(),
        "columns": along.index.tolist(),
        "totals": [int(rows[name].nunique()) for name in ("garment", across)],
        "cells": cells,
    }
    return found, within.drop_duplicates(["garment", across, "status"]).index


def _lowest(counts: pd.DataFrame) -> pd.DataFrame:
    return counts.loc[(counts[ACCEPTED] / counts.sum(axis=1)).nsmallest(_MOST).index].sort_index()
