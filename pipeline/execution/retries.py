"""What becomes of a task that was cut short."""

from manifests.schema import Row
from pipeline.planning.tasks import STORAGE, Batch, Task, given_up
from pipeline.worker.faults import Failure


def cause_of_error(error: BaseException, out: str) -> str:
    """For an error that a worker raised."""
    if isinstance(error, OSError | MemoryError):
        return f"{STORAGE if isinstance(error, OSError) else 'MemoryError'}: {error}"
    return Failure.of(error).recorded(out)


def after_loss(task: Task, done: int, cause: str, retries: int, crashed: bool) -> tuple[list[Task], list[Row] | None]:
    """The tasks to try next, and the rows of an item that is given up. `done` items had been reported.

    Only the first that was not is blamed. A crash can also take the results just before it, so an item with others
    after it is then tried alone at least once.
    """
    item, rest = task.items[done], [task.from_item(done + 1)] * (done + 1 < len(task.items))
    attempts = 1 + (task.attempts if done == 0 else 0)
    if isinstance(item, Batch):
        return [*(Task(task.job, (triple,)) for triple in item.triples), *rest], None
    if crashed and rest:
        return [Task(task.job, (item,), attempts), *rest], None
    if attempts <= retries:
        return [task.from_item(done, attempts)], None
    return rest, given_up(item, task.job, cause, attempts)
