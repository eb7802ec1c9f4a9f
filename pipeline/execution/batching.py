"""How triples are gathered into tasks, and the queues in which tasks wait for a CPU or a GPU."""

from array import array
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby, islice
from math import ceil

from pipeline.planning.modes import Mode
from pipeline.planning.plan import CHUNK, TILE
from pipeline.planning.tasks import Garment, Task, Triple, solved_together

GPU_ROWS = 128  # of one garment in a call to a GPU, unless `batch` says
MOST_GARMENTS = 2 * TILE  # in such a call: a tile's, and their overridden variants
_PART_BODIES = 8  # that one task reads or writes for a GPU


def _runs(triples: Iterable[Triple], key: Callable[[Triple], Hashable], most: int) -> Iterator[tuple[Triple, ...]]:
    """Consecutive triples with equal keys, at most `most` at a time."""
    for _, group in groupby(triples, key):
        while run := tuple(islice(group, most)):
            yield run


def _preparation(triple: Triple) -> Hashable:
    """Equal for triples that share what a CPU worker prepares: a posed avatar, or a point cache on one avatar."""
    if triple.mode is Mode.CACHED:
        return triple.avatar.name, triple.garment.name
    return triple.body


def even_size(rows: int, most: int) -> int:
    """The size of the fewest batches of even sizes that hold so many rows."""
    return ceil(rows / ceil(rows / most))


def cpu_tasks(triples: Iterable[Triple], most: int = CHUNK, batch: int | None = None) -> Iterator[Task]:
    """Up to `most` neighbours that share their preparation, solved one by one. Or else `batch` of one garment."""
    if not batch or batch == 1:
        yield from map(Task, _runs(triples, _preparation, most))
        return
    filling: dict[Garment, list[Triple]] = {}  # no more than a tile's garments
    for triple in triples:
        if triple.garment not in filling and len(filling) == TILE:
            yield Task.of(filling.pop(next(iter(filling))))
        filling.setdefault(triple.garment, []).append(triple)
        if len(filling[triple.garment]) == batch:
            yield Task.of(filling.pop(triple.garment))
    yield from map(Task.of, filling.values())


def gpu_tasks(triples: Iterable[Triple], rows: Mapping[Garment, int], most: int) -> Iterator[Task]:
    """One call each: a tile's garments on the same bodies, so that each body is read once for all of them.

    `rows` counts each garment's triples, and a call has up to `most` of each.
    """
    remaining = Counter(rows)
    batch: list[Triple] = []
    counts = Counter[Garment]()
    for run in _runs(triples, lambda triple: triple.body, TILE):
        yield from (Task((triple,)) for triple in run if not triple.batchable)
        batchable = [triple for triple in run if triple.batchable]
        garments = [triple.garment for triple in batchable]
        full = any(counts[garment] >= even_size(rows[garment], most) for garment in garments)
        tile_ended = not any(remaining[garment] for garment in counts)
        if batch and (full or tile_ended or len(counts.keys() | garments) > MOST_GARMENTS):
            yield Task.of(batch)
            batch.clear()
            counts.clear()
        batch += batchable
        counts.update(garments)
        remaining.subtract(garments)
    if batch:
        yield Task.of(batch)


def gpu_simulations(sequences: Iterable[Sequence[Triple]], size: Callable[[Triple], int]) -> Iterator[Task]:
    """Tasks of one garment in one motion on several bodies. Each frame is a call, and the frames are in order.

    `size` gives the bodies in a task, from any of its triples. A garment's sequences must be consecutive.
    """
    for _, of_garment in groupby(sequences, lambda frames: frames[0].garment.name):
        # Sequences come body by body, so every motion's task fills at once. They wait as numbers, to save memory.
        filling: dict[Hashable, list[tuple[Triple, array[int], array[int]]]] = {}
        for frames in of_garment:
            first = frames[0]
            waiting = filling.setdefault((first.garment, first.pose), [])
            waiting.append((first, array("i", [t.frame for t in frames]), array("q", [t.ordinal for t in frames])))
            if len(waiting) >= (size(first) if first.batchable else 1):
                yield _frame_by_frame(filling.pop((first.garment, first.pose)))
        yield from map(_frame_by_frame, filling.values())


def _frame_by_frame(sequences: Iterable[tuple[Triple, Iterable[int], Iterable[int]]]) -> Task:
    """From each sequence's first triple, its frames and their ordinals."""
    by_frame: dict[int, list[Triple]] = {}
    for first, frames, ordinals in sequences:
        for frame, ordinal in zip(frames, ordinals, strict=True):
            by_frame.setdefault(frame, []).append(replace(first, frame=frame, ordinal=ordinal))
    return Task(tuple(solved_together(by_frame[frame]) for frame in sorted(by_frame)))


def parts_of(triples: Iterable[Triple]) -> list[tuple[Triple, ...]]:
    """A call's triples, as the tasks that read and write them take them: all those of a few bodies."""
    by_body: dict[Hashable, list[Triple]] = {}
    for triple in triples:
        by_body.setdefault(triple.body, []).append(triple)
    bodies = list(by_body.values())
    starts = range(0, len(bodies), _PART_BODIES)
    return [tuple(triple for body in bodies[k : k + _PART_BODIES] for triple in body) for k in starts]


def _cpu_share(task: Task) -> tuple[Task, Task]:
    """What one CPU takes from a GPU's task, and the remainder: one body's triples, or one body's whole sequence.

    Only a simulation's task has more than one item.
    """
    first = task.items[0].triples[0]
    if first.mode is Mode.SIMULATED:
        return task.partition(lambda triple: triple.avatar is first.avatar)
    triples = task.items[0].triples
    share = next(_runs(triples, _preparation, TILE))
    return Task(share, task.attempts), Task.of(triples[len(share) :])


class TaskQueue:
    """Tasks that are made only when they are needed. Those that are put back go first."""

    def __init__(self, tasks: Iterable[Task] = ()) -> None:
        self._tasks = iter(tasks)
        self._front = deque[Task]()

    def __bool__(self) -> bool:
        if not self._front:
            self._front.extend(islice(self._tasks, 1))
        return bool(self._front)

    def take(self) -> Task:
        """The queue must not be empty."""
        return self._front.popleft() if self._front else next(self._tasks)

    def take_cpu_share(self) -> Task:
        """From a queue of GPUs' tasks. A whole one would keep a CPU for minutes after the GPUs had finished."""
        share, remainder = _cpu_share(self.take())
        self.put_back([remainder])
        return share

    def put_back(self, tasks: Sequence[Task]) -> None:
        self._front.extendleft(task for task in reversed(tasks) if task.items)
