"""`lobofit plan`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta
from math import ceil

from manifests.storage import Place
from manifests.store import Store
from pipeline.config.draws import has_draws
from pipeline.config.load import load_config
from pipeline.config.schema import IN_PROCESS, Config
from pipeline.execution import cluster
from pipeline.execution.placement import Placement, Workload, place
from pipeline.execution.progress import warn
from pipeline.machine import cores
from pipeline.planning.inputs import Input
from pipeline.planning.plan import Plan
from pipeline.planning.resume import DONE, RETRY, SOLVING, STALE, TO_DO, WRITING, Ledger, open_bundles, state_of
from pipeline.words import counted

# Until the folder has timings of its own: for 20,000 vertices on one core.
_SECONDS = {"fast": 2.0, "paper": 150.0}
_OTHER_SECONDS, _PREVIEW_BYTES = 0.7, 60_000
_WEIGHTS_SECONDS = 30.0  # to fit a dressed outfit's skin weights
_DISK_A_BYTE = 1.5  # of the garment's file: a result and its solve
# Outfits and draws are made one at a time. With more triples than this, such a plan is estimated from so many.
_MOST_EXAMINED = 20_000


def main(arguments: Namespace) -> int:
    plan = Plan(config := load_config(arguments.config, arguments.overrides))
    store, states = Store(Place(str(config.out))), Counter[str]()
    for warning in [*plan.warnings, *(f"{part} is damaged. A run makes it good." for part in store.inspect())]:
        warn(warning)
    ledger, garments, unsolved = Ledger(plan, store), Counter[Input](), Counter[Input]()
    seconds = disk = 0.0
    alike = Counter[tuple[Input, int, bool]]()
    workload = Workload()
    thinning = _thinning(plan)
    examined = plan.thinned(thinning)
    for triple in examined:
        needs = ledger.needs(triple)
        alike[triple.garment, needs, triple.dressed(plan.job)] += thinning
        if needs >= WRITING and thinning == 1:
            workload.add(triple)
    for (garment, needs, dressed), count in alike.items():
        seconds += count * _WEIGHTS_SECONDS * (dressed and needs >= WRITING)
        states[state_of(needs)] += count
        garments[garment] += count * (needs >= WRITING)
        unsolved[garment] += count * (needs >= SOLVING)
    timed = ledger.totals["seconds"] / ledger.totals["rows"] if ledger.totals["rows"] else None
    for garment, count in garments.items():
        layers, solver = len(garment.entry.layers), (garment.entry.settings or config).solver
        solving = unsolved[garment] * (timed or _SECONDS[solver]) * (1 + config.cycle)
        seconds += layers * (solving + count * _OTHER_SECONDS)
        disk += count * (_DISK_A_BYTE * garment.size + layers * config.previews * _PREVIEW_BYTES)
    disk += min(garments.total(), plan.body_count()) * sum(a.size or 1e6 for a in plan.avatars) / len(plan.avatars)
    workers = max(min(config.workers or cores() // config.resources.cpus, garments.total()), 1)
    sizes = [*map(counted, (plan.garment_count, len(plan.avatars), len(plan.moments)), ("garment", "avatar", "pose"))]
    if animated := sum(avatar.entry.animated for avatar in plan.avatars):
        sizes = [*sizes[:1], f"{sizes[1]} ({animated:,} animated)", *sizes[2:] * (animated < len(plan.avatars))]
    total = states.total() if thinning == 1 else (plan.product_size() or 0) // plan.shards
    print(f"{', '.join(sizes)}: {'about ' * (thinning > 1 and plan.shards > 1)}{counted(total, 'triple')}")
    if thinning > 1:
        print(f"The rest is estimated from one triple in {thinning:,}. `sample` chooses fewer.")
    for state in (TO_DO, DONE, STALE, RETRY):
        print(f"  {state}: {states[state]:,}")
    if kept := states.total() - states[DONE] - unsolved.total():
        print(f"    of the stale, {kept:,} need no solve")
    if sequences := sum(thinning for _ in open_bundles(examined, store)):
        print(f"{counted(sequences, 'finished sequence')} to write whole")
    placement = place(workload, config, _size(config))
    if workload.rows:
        print(*_where(config, workload, placement), sep="\n")
    basis = "this folder's timings" if timed else "typical timings"
    heading = "time with no GPU" if placement.on_gpus else "time"
    print(f"{heading}: about {_duration(seconds / workers)} on {counted(workers, 'worker')}, from {basis}")
    print(f"disk: about {disk / 1e6:,.0f} MB in {config.out}")
    return 0


def _thinning(plan: Plan) -> int:
    """One triple in so many is examined."""
    layers = (layer for garment in plan.variants for layer in garment.entry.layers)
    if plan.garment_count == len(plan.garments) and not any(has_draws(layer.typed) for layer in layers):
        return 1
    return max(1, ceil((plan.product_size() or 0) / plan.shards / _MOST_EXAMINED))


def _duration(seconds: float) -> timedelta:
    return timedelta(seconds=round(seconds))


def _size(config: Config) -> cluster.Size:
    """Planning neither starts Ray nor joins a cluster."""
    if config.executor == IN_PROCESS:
        return cluster.Size(gpus=0, cores=1)
    return cluster.size(config, [cluster.gpu_node(config) if config.cluster.address else cluster.local_node(config)])


def _where(config: Config, workload: Workload, placement: Placement) -> Iterator[str]:
    size = f"{counted(placement.size.gpus, 'GPU worker')} and {counted(placement.size.cores, 'core')}"
    if config.cluster.address and config.executor != IN_PROCESS:
        yield f"where, if each node of the cluster has {size} (a run looks at the real ones):"
    else:
        yield f"where, with {size}:"
    gpu_time = f", in an estimated {_duration(placement.gpu_seconds)} with {size}"
    for devices, groups, note in [("GPUs", placement.on_gpus, gpu_time), ("CPUs", placement.on_cpus, "")]:
        if groups:
            garments = counted(len({garment.name for garment, _ in groups}), "garment")
            simulated = workload.total({group for group in groups if workload.bodies[group]})
            frames = f" ({counted(simulated, 'simulated frame')})" if simulated else ""
            yield f"  on {devices}: {counted(workload.total(groups), 'triple')}{frames} of {garments}{note}"
