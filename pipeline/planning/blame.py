"""Whose fault an error is. `lobofit.errors.reading` gives every kind as an InputError, which a run must tell apart."""

import traceback

from lobofit.errors import InputError
from manifests.storage import may_pass

_NO_PARSERS = ("avatars", "garments", "population", "results", "seating")  # in lobofit.io


def _modules(error: BaseException) -> list[str]:
    """Those that it passed through, outermost first."""
    return [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]


def origin(error: BaseException) -> BaseException:
    """What `reading` caught, or else the error itself."""
    while isinstance(error, InputError) and error.__context__ and _modules(error)[-1:] == ["lobofit.errors"]:
        error = error.__context__
    return error


def raise_if_passing(error: BaseException) -> None:
    """A read that may work the next time is raised as what it was, for the driver to try again."""
    if isinstance(cause := origin(error), OSError) and cause.errno and may_pass(cause):
        raise cause from None


def is_internal(error: BaseException) -> bool:
    """An unforeseen error is put down to a damaged file only if it arose in a parser."""
    if isinstance(cause := origin(error), InputError | OSError):
        return False
    parsers = [name for name in _modules(cause) if name.startswith("lobofit.io.")]
    return cause is error or all(name.split(".")[2] in _NO_PARSERS for name in parsers)
