"""How many rows fit in a batch, and splitting one that fails, so that a fault costs only its own row."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

from lobofit.backend.devices import out_of_memory
from lobofit.constants.fit import Memory
from lobofit.prepare.garment import PreparedGarment

Row = TypeVar("Row")
T = TypeVar("T")


def row_bytes(garment: PreparedGarment, body_faces: int, draped: bool = False) -> int:
    """A row's peak memory. A draped row also holds its body at rest and in motion, and a rest state of its own."""
    at_rest = Memory.CLOTH_VERTEX * len(garment.copy.vertices) + Memory.BODY_FACE * body_faces
    return 2 * at_rest if draped else at_rest


def bisecting(solve: Callable[[list[Row]], T], rows: Sequence[Row]) -> Iterator[tuple[list[Row], T | Exception]]:
    """Solve the rows together, or if that raises, in halves. Gives each group, with its value or a lone row's error."""
    try:
        solved = solve(list(rows))
    except Exception as error:
        if "CUDA error" in str(error) and not out_of_memory(error):
            raise  # this process cannot use its GPU again
        if len(rows) == 1:
            yield list(rows), error.with_traceback(None) if out_of_memory(error) else error  # frames hold tensors
            return
    else:
        yield list(rows), solved
        return
    torch.cuda.empty_cache()
    half = len(rows) // 2
    yield from bisecting(solve, rows[:half])
    yield from bisecting(solve, rows[half:])


def outcomes_of(solve: Callable[[list[Row]], Sequence[T]], rows: Sequence[Row]) -> list[T | Exception]:
    """Each row's value from a `solve` that gives one for each, or that row's error."""
    groups = (solved for _, solved in bisecting(solve, rows))
    return [outcome for group in groups for outcome in ([group] if isinstance(group, Exception) else group)]
