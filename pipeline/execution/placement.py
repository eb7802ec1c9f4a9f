"""Which rows go to GPUs, and which to CPUs. `place` is a pure function of the work, the config and the cluster."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from math import ceil

from pipeline.config.schema import Config, PoseConfig
from pipeline.execution.batching import GPU_ROWS, TaskQueue, cpu_tasks, even_size, gpu_simulations, gpu_tasks
from pipeline.execution.cluster import FEEDERS, Size
from pipeline.planning.inputs import Input
from pipeline.planning.modes import Mode
from pipeline.planning.plan import CHUNK, Plan
from pipeline.planning.resume import Ledger
from pipeline.planning.tasks import Garment, Task, Triple

# The rows that are placed together: a garment's in one simulated motion, or else all of its others.
Group = tuple[Garment, Input[PoseConfig] | None]


@dataclass(frozen=True)
class Cost:
    """Seconds, for a garment of about 20,000 vertices."""

    cpu_row: float  # a row on one core
    gpu_call: float  # a batch's launches on a GPU, whatever its size
    gpu_row: float  # each row of that batch
    feeding: float  # a core's time to read and write a row for a GPU


# At rest, from docs/figures.md: one EPYC core took 1.5 to 3.5 s, and an H100 6.78 ms a row in batches of 128, fed at
# 96 + 5 ms a row. A coarse round took that GPU 43 ms for one row and 64 ms for 128, and the estimated division of a
# batch's 0.87 s between launches and rows follows that ratio.
_AT_REST = Cost(cpu_row=2.0, gpu_call=0.58, gpu_row=0.0023, feeding=0.1)
# No posed row has been timed on a GPU, so the GPU's costs here are estimates. Preparing a posed body took 0.24 s.
_POSED = Cost(cpu_row=2.0, gpu_call=0.58, gpu_row=0.0023, feeding=0.25)
# Also estimates: a drape took a core 1.65 times as long, and is taken to double a GPU's time.
_DYNAMIC = Cost(cpu_row=3.3, gpu_call=1.2, gpu_row=0.005, feeding=0.25)
COSTS = {
    Mode.REST: _AT_REST,
    Mode.POSED: _POSED,
    Mode.CACHED: _POSED,
    Mode.DRAPED: _DYNAMIC,
    Mode.SIMULATED: _DYNAMIC,
}
_WRINKLES = 2.3  # a core's time for a draped row with wrinkles, over that without. It is taken for a GPU's too.
_GARMENT_S = 1.0  # estimate: to send a garment to a GPU, and factor it there
_START_S = 10.0  # estimate: to start a GPU's worker and fill its queue. With Ray's own start, 18 s were measured.
_FEWEST_BODIES = 32  # in a simulation on a GPU, unless it is asked for. With fewer rows, launches dominate.


def group_of(triple: Triple) -> Group:
    return triple.garment, triple.pose if triple.mode is Mode.SIMULATED else None


@dataclass
class Workload:
    """The triples that are left to do, counted."""

    rows: defaultdict[Group, Counter[Mode]] = field(default_factory=lambda: defaultdict(Counter))
    bodies: Counter[Group] = field(default_factory=Counter)  # of each simulated group
    wrinkled: Counter[tuple[Group, Mode]] = field(default_factory=Counter)  # the rows that ask for wrinkles
    _sequence: tuple[Group, str] | None = None  # the last one seen

    def add(self, triple: Triple) -> None:
        """A sequence's frames must be consecutive, as they are in a plan."""
        group = group_of(triple)
        self.rows[group][triple.mode] += 1
        if triple.wrinkles:
            self.wrinkled[group, triple.mode] += 1
        if triple.mode is Mode.SIMULATED and self._sequence != (group, triple.avatar.name):
            self._sequence = (group, triple.avatar.name)
            self.bodies[group] += 1

    def total(self, groups: set[Group] | None = None) -> int:
        return sum(self.rows[group].total() for group in (self.rows if groups is None else groups))

    def _effort(self, group: Group, mode: Mode) -> float:
        """The mean factor on solving its rows. The plan reads no mesh, so each is taken to be fine enough."""
        return 1 + (_WRINKLES - 1) * self.wrinkled[group, mode] / self.rows[group][mode]

    def cpu_seconds(self, group: Group) -> float:
        """On one core."""
        return sum(n * COSTS[mode].cpu_row * self._effort(group, mode) for mode, n in self.rows[group].items())

    def gpu_seconds(self, group: Group, cores: float) -> float:
        """On one GPU with so many cores, of which its worker has one: the longer of solving and feeding."""
        batch = min(self.bodies[group] or GPU_ROWS, GPU_ROWS)
        solving = _GARMENT_S
        feeding = 0.0
        for mode, count in self.rows[group].items():
            smooth = ceil(count / batch) * COSTS[mode].gpu_call + count * COSTS[mode].gpu_row
            solving += smooth * self._effort(group, mode)
            feeding += count * COSTS[mode].feeding
        return max(solving, feeding / max(cores - 1, 1))


@dataclass(frozen=True)
class Placement:
    on_gpus: set[Group]
    on_cpus: set[Group]
    size: Size
    gpu_seconds: float = 0.0  # an estimate of how long the GPUs take over theirs


def place(workload: Workload, config: Config, size: Size) -> Placement:
    """A group goes to the GPUs if it asks for them, or if one GPU would finish it sooner than the cores that it takes.

    Unless some group asks, the GPUs are not started for work that the CPUs would have finished by then.
    """
    if not size.gpus:
        return Placement(set(), set(workload.rows), size)
    cores_a_gpu = min(max(size.cores / size.gpus, 1), FEEDERS + 1)
    asked: set[Group] = set()
    faster: set[Group] = set()
    for group in workload.rows:
        garment, simulation = group
        settings = garment.entry.settings
        if not settings or settings.device == "cpu":
            continue
        enough_bodies = not simulation or workload.bodies[group] >= _FEWEST_BODIES
        cuda = config.device.startswith("cuda") or settings.device.startswith("cuda")
        sooner = workload.gpu_seconds(group, cores_a_gpu) < workload.cpu_seconds(group) / cores_a_gpu
        if cuda or (enough_bodies and not config.resources.use_cpu_nodes):
            asked.add(group)
        elif enough_bodies and sooner and settings.solver == "fast":  # the paper's solver has no batches
            faster.add(group)
    worth_starting = asked or sum(map(workload.cpu_seconds, faster)) > _START_S * size.cores
    on_gpus = asked | faster if worth_starting else set()
    seconds = _START_S + sum(workload.gpu_seconds(group, cores_a_gpu) for group in on_gpus) / size.gpus
    return Placement(on_gpus, workload.rows.keys() - on_gpus, size, seconds if on_gpus else 0.0)


def queues(plan: Plan, ledger: Ledger, workload: Workload, placement: Placement) -> tuple[TaskQueue, TaskQueue]:
    """The open triples as tasks for CPUs, and as tasks for GPUs. Simulations come last, to find their rest fits."""

    def independent(groups: set[Group]) -> Iterator[Triple]:
        garments = {garment for garment, simulation in groups if not simulation}
        for triple in ledger.open_triples() if garments else ():
            if triple.mode is not Mode.SIMULATED and triple.garment in garments:
                yield triple

    def sequences(groups: set[Group]) -> Iterator[tuple[Triple, ...]]:
        for frames in plan.simulations() if any(simulation for _, simulation in groups) else ():
            if group_of(frames[0]) in groups and (open_frames := tuple(filter(ledger.is_open, frames))):
                yield open_frames

    batch = plan.job.batch
    on_cpus = placement.on_cpus
    # Short tasks in a small run, so that each core gets two.
    chunk = max(1, min(CHUNK, workload.total(on_cpus) // (2 * max(placement.size.cores, 1))))
    for_cpus = chain(cpu_tasks(independent(on_cpus), chunk, batch), map(Task, sequences(on_cpus)))

    on_gpus = placement.on_gpus
    rows = {garment: workload.rows[garment, None].total() for garment, simulation in on_gpus if not simulation}
    # A simulation keeps its GPU to its last frame, so there should be one for each GPU.
    sequences_a_gpu = ceil(sum(workload.bodies[group] for group in on_gpus) / max(placement.size.gpus, 1))
    bodies = batch or min(max(sequences_a_gpu, _FEWEST_BODIES), GPU_ROWS)
    for_gpus = chain(
        gpu_tasks(independent(on_gpus), rows, batch or GPU_ROWS),
        gpu_simulations(sequences(on_gpus), lambda triple: even_size(workload.bodies[group_of(triple)], bodies)),
    )
    return TaskQueue(for_cpus), TaskQueue(for_gpus)
