"""Four garments in three fabrics and two poses: whether the cloth keeps its area, and how much each fabric wrinkles."""

import sys
import tempfile
from importlib import import_module
from pathlib import Path

import pandas as pd

from benchmarks.common import lobofit, scorer, table


def summary(rows: pd.DataFrame) -> str:
    """Of the rows that the benchmark's own tool has measured."""
    rows[["cut", "fabric"]] = rows["garment"].str.rsplit("-", n=1, expand=True)
    wrinkling = rows.pivot_table("wrinkling", ["cut", "pose"], "fabric")[["silk", "cotton", "denim"]]
    in_order = (wrinkling["silk"] > wrinkling["cotton"]) & (wrinkling["cotton"] > wrinkling["denim"])
    figures = {
        "accepted": f"{(rows['status'] == 'accepted').sum()} of {len(rows)}",
        "area": f"{rows['area'].min():.3f} to {rows['area'].max():.3f}",
        "shortest edges": rows["shortest"].min(),
        "sharp_pct": rows["sharp_pct"].max(),
        "silk over denim, median": (wrinkling["silk"] / wrinkling["denim"]).median(),
        "cotton between": f"{in_order.sum()} of {len(in_order)}",
    }
    return f"{table(wrinkling.reset_index().to_dict('records'))}\n\n{table([figures])}"


if __name__ == "__main__":
    shared = Path(sys.argv[1]).resolve()
    scorer(shared / "bench")
    with tempfile.TemporaryDirectory() as scratch:
        lobofit("run", shared / "corpus/fabrics.yaml", f"out={scratch}", "report=false")
        print(summary(import_module("wrinkles").measure(Path(scratch))))
