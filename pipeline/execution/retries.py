"""What becomes of a task that was cut short: splitting, trying again and giving up."""

from dataclasses import dataclass
from math import ceil

from manifests.schema import Row
from pipeline.planning.modes import Mode
from pipeline.planning.tasks import STORAGE, Batch, Job, Task
from pipeline.words import counted
from pipeline.worker.faults import Failure

# The parts that a lost batch is tried again in. Each further split costs a start or a time limit if the worker is lost
# too, so then there are many. Otherwise there are two, since most such faults pass and small batches waste a GPU.
_PARTS_AFTER_ERROR = 2
_PARTS_AFTER_LOST_WORKER = 8


@dataclass(frozen=True)
class Loss:
    """Why a step ended early."""

    cause: str
    fatal: bool = False  # its worker is gone, or must be replaced
    crashed: bool = False  # its worker died without warning, perhaps with finished results still unsent

    @classmethod
    def of(cls, error: BaseException, out: str) -> "Loss":
        """For an error that a worker raised."""
        if isinstance(error, OSError):
            return cls(f"{STORAGE}: {error}")
        if isinstance(error, MemoryError):
            return cls(f"MemoryError: {error}")
        return cls(Failure.of(error).recorded(out))

    def reason(self, attempts: int) -> str:
        return f"{self.cause} (tried {counted(attempts, 'time')})"


def after_loss(task: Task, job: Job, loss: Loss, retries: int) -> tuple[list[Task], list[list[Row]]]:
    """The tasks to try next, and the rows of any item that is given up. The task holds only unreported items.

    Its first item is the suspect. An attempt counts only against a single triple that was surely at fault: a batch
    is split, and after a crash the fault may be that of a later item, which took the suspect's result with it.
    """
    suspect = task.items[0]
    later = Task(task.items[1:])
    if isinstance(suspect, Batch):
        return _split(task, _PARTS_AFTER_LOST_WORKER if loss.fatal else _PARTS_AFTER_ERROR), []
    if loss.crashed and later.items:
        return [Task((suspect,)), later], []
    attempts = task.attempts + 1
    if attempts <= retries:
        return [Task((suspect,), attempts), later], []
    return [later], [suspect.failed(job, loss.reason(attempts))]


def _split(task: Task, parts: int) -> list[Task]:
    """Divide its first batch, into parts of few garments. A simulation's later frames stay with their bodies."""
    triples = sorted(task.items[0].triples, key=lambda triple: triple.garment.name)
    size = ceil(len(triples) / parts)
    batches = [triples[k : k + size] for k in range(0, len(triples), size)]
    if triples[0].mode is not Mode.SIMULATED:
        return [*map(Task.of, batches), Task(task.items[1:])]
    tasks = []
    for batch in batches:
        avatars = {triple.avatar for triple in batch}
        part, task = task.partition(lambda triple: triple.avatar in avatars)  # noqa: B023
        tasks.append(part)
    return [*tasks, task]
