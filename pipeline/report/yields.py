"""Rows by status, for every garment, avatar and pose, and for each garment on each avatar or in each pose."""

from typing import Any

import numpy as np
import pandas as pd

from manifests.schema import ACCEPTED, STATUSES

_ACROSS = ("avatar", "pose")
_MOST_CELLS = 100_000  # in a grid: about 2 MB of page
_NAMES_WITH_A_ROW = 1000  # of lowest yield, whose worst row the page holds
_NAMES_WITH_CELL_ROWS = 40  # of lowest yield down a grid and across it, whose cells' worst rows the page holds


def tally(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """A column of counts for each status."""
    counts = pd.DataFrame({status: rows["status"] == status for status in STATUSES})
    return counts.groupby([rows[name] for name in by], observed=True).sum()


def yields(rows: pd.DataFrame) -> tuple[dict[str, Any], pd.Index]:
    """The page's `totals` and `grids`, and the rows that stand for them. Rows must be worst first.

    A total is a name and its counts, and they go lowest yield first.
    """
    totals = {name: _lowest_first(tally(rows, [name])) for name in ("garment", *_ACROSS)}

    def among_lowest(name: str, count: int) -> pd.Series:
        return rows[name].isin(totals[name].index[:count])

    examples = [rows[among_lowest(name, _NAMES_WITH_A_ROW)].drop_duplicates(name).index for name in totals]
    for across in _ACROSS:
        corner = among_lowest("garment", _NAMES_WITH_CELL_ROWS) & among_lowest(across, _NAMES_WITH_CELL_ROWS)
        examples.append(rows[corner].drop_duplicates(["garment", across, "status"]).index)
    found = {
        "totals": {name: [*counts.itertuples(name=None)] for name, counts in totals.items()},
        "grids": [_grid(rows, across, totals["garment"].index, totals[across].index) for across in _ACROSS],
    }
    return found, examples[0].append(examples[1:])


def _lowest_first(counts: pd.DataFrame) -> pd.DataFrame:
    return counts.iloc[np.argsort((counts[ACCEPTED] / counts.sum(axis=1)).to_numpy(), kind="stable")]


def _grid(rows: pd.DataFrame, across: str, garments: pd.Index, columns: pd.Index) -> dict[str, Any]:
    """A cell is its places in `garments` and `columns`, and its counts. The first `filled` garments have all theirs."""
    counts = tally(rows, ["garment", across])
    down = garments.get_indexer(counts.index.get_level_values(0))
    along = columns.get_indexer(counts.index.get_level_values(1))
    cells_so_far = np.bincount(down, minlength=len(garments)).cumsum()
    filled = max(1, int(cells_so_far.searchsorted(_MOST_CELLS, "right")))
    cells = np.column_stack([down, along, counts.to_numpy()])[down < filled]
    return {"across": across, "filled": filled, "cells": cells.tolist()}
