"""Which faults are a row's own, and which may pass."""

import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from lobofit.errors import InputError
from manifests.schema import digest
from manifests.storage import Place
from pipeline.planning.files import unstaged
from pipeline.planning.transient import raise_if_passing

T = TypeVar("T")
INTERNAL = "internal error"  # how the reason begins for a fault of LoBoFit's own


class ReplayError(RuntimeError):
    """A simulation's row came without the earlier frames that its solver turned out to need. A retry brings them."""


@dataclass(frozen=True)
class Failure:
    """Takes the place of a step's value, and becomes a failed row."""

    reason: str
    trace: str | None = None  # of an internal error
    path: str = ""  # in the run's folder, for that

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, InputError | OSError | ReplayError):
            return cls(unstaged(str(error)))
        frames = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
        return cls.internal(error, "".join(traceback.format_exception(error)), frames)

    @classmethod
    def internal(cls, error: BaseException, trace: str, where: object) -> "Failure":
        """Errors of one type from one place share a file."""
        path = f"records/fault-{digest(kind := type(error).__name__, where)[:8]}.txt"
        return cls(unstaged(f"{INTERNAL} in LoBoFit: {kind}: {error} (traceback in {path})"), trace, path)

    def recorded(self, out: str) -> str:
        """Its reason, once the traceback that this names is in the run's folder."""
        with suppress(OSError):
            if self.trace and not (Place(out) / self.path).is_whole():
                (Place(out) / self.path).write(self.trace.encode(errors="backslashreplace"))
        return self.reason.encode(errors="backslashreplace").decode()


def caught(step: Callable[..., T], *arguments: Any) -> T | Failure:
    """Faults of storage or memory may pass, so those are raised, for the driver to try again."""
    try:
        return step(*arguments)
    except (OSError, MemoryError):
        raise
    except InputError as error:
        raise_if_passing(error)
        return Failure.of(error)
    except Exception as error:
        return Failure.of(error)
