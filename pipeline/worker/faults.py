"""Which faults are a row's own, and which may pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from lobofit.errors import InputError
from pipeline.planning.inputs import unstaged

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    """Takes the place of a step's value, and becomes a failed row."""

    reason: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(unstaged(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"))


def caught(step: Callable[..., T], *arguments: Any) -> T | Failure:
    """Faults of storage or memory may pass, so those are raised, for the driver to try again."""
    try:
        return step(*arguments)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        return Failure.of(error)
