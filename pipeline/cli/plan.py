"""`lobofit plan`."""

from argparse import Namespace
from collections import Counter
from datetime import timedelta

from manifests.storage import Place
from manifests.store import Store
from pipeline.config.load import load_config
from pipeline.machine import cores
from pipeline.planning.plan import Plan
from pipeline.planning.resume import DONE, RETRY, STALE, TO_DO, Ledger

# Until the folder has timings of its own: for 20,000 vertices on one core.
_SECONDS = {"fast": 2.0, "paper": 150.0}
_OTHER_SECONDS, _PREVIEW_BYTES = 0.7, 60_000


def main(arguments: Namespace) -> int:
    plan = Plan(config := load_config(arguments.config, arguments.overrides))
    ledger, states, garments = Ledger(plan, Store(Place(str(config.out)))), Counter[str](), Counter[str]()
    for triple in plan:
        states[state := ledger.state(triple)] += 1
        garments[triple.garment.name] += state != DONE
    timed = ledger.totals["seconds"] / ledger.totals["rows"] if ledger.totals["rows"] else None
    seconds = disk = 0.0
    for garment in plan.garments:
        rows, solver = garments[garment.name] * len(garment.entry.layers), (garment.entry.settings or config).solver
        seconds += rows * ((timed or _SECONDS[solver]) * (1 + config.cycle) + _OTHER_SECONDS)
        disk += garments[garment.name] * 1.2 * garment.size + rows * config.previews * _PREVIEW_BYTES
    disk += (
        min(garments.total(), len(plan.avatars) * len(plan.moments))
        * sum(a.size or 1e6 for a in plan.avatars)
        / len(plan.avatars)
    )
    workers = config.workers or max(cores() // config.resources.cpus, 1)
    sizes = f"{len(plan.garments):,} garments, {len(plan.avatars):,} avatars, {len(plan.moments):,} poses"
    print(f"{sizes}: {states.total():,} triples")
    for state in (TO_DO, DONE, STALE, RETRY):
        print(f"  {state}: {states[state]:,}")
    basis = "this folder's timings" if timed else "typical timings"
    print(f"time: about {timedelta(seconds=round(seconds / workers))} on {workers} workers, from {basis}")
    print(f"disk: about {disk / 1e6:,.0f} MB in {config.out}")
    return 0
