"""`lobofit history`."""

from argparse import Namespace

import pandas as pd

from lobofit.errors import InputError
from manifests.history import FIGURES, files, nights
from manifests.schema import STATUSES
from manifests.storage import Place
from pipeline.cli.guard import check_places
from pipeline.markdown import printable
from pipeline.report.page import page


def main(arguments: Namespace) -> int:
    if not (found := nights(Place(arguments.history))):
        raise InputError(f"{arguments.history}: it has no history. `lobofit compare --history` adds to one.")
    check_places([arguments.html], files(Place(arguments.history)))
    table = pd.DataFrame(found, columns=[*STATUSES, *FIGURES])
    table.insert(0, "time", [night["time"][:19] for night in found])
    table.insert(1, "run", [printable(night.get("run") or "(not recorded)") for night in found])
    table.insert(2, "verdict", [night["verdict"] for night in found])
    with pd.option_context("display.max_colwidth", None):
        print(table.dropna(axis=1, how="all").to_string(index=False, float_format="{:.4g}".format))
    if arguments.html:
        Place(arguments.html).write(page("history", {"nights": found, "figures": [*STATUSES, *FIGURES]}).encode())
    return 0
