"""The errors that users meet. Each is classified where it arises, and any other exception is a bug of LoBoFit's."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# What a parser raises on malformed data. Anywhere else, most of these mean a bug.
_PARSER_FAILURES = (
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
    EOFError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
    NotImplementedError,
)


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message gives its name, the cause and the way out."""

    def __init__(self, message: str, named: bool = False, os_error: OSError | None = None) -> None:
        super().__init__(message)
        self.named = named  # whether the message already says which file
        self.os_error = os_error  # set if access to the file failed, in which case its content may be valid


class StoppedError(RuntimeError):
    """The run cannot usefully go on. What it has finished is kept."""


def listed(names: Sequence[str], most: int = 6) -> str:
    """Names for a message. Those after the first `most` are only counted."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Name the file in an InputError, and turn an OSError into one. Other exceptions pass through unchanged."""
    try:
        yield
    except InputError as error:
        if error.named:
            raise
        raise InputError(f"{path}: {error}", named=True) from None
    except OSError as error:
        cause = "no such file. Check the path." if isinstance(error, FileNotFoundError) else error.strerror or error
        raise InputError(f"{error.filename or path}: {cause}", named=True, os_error=error) from None


@contextmanager
def parsing(path: Path | str) -> Iterator[None]:
    """As `reading`, and also report a parser's failure as a damaged file.

    Use it only around code that decodes the file's content, since it would hide a bug in anything else.
    """
    try:
        with reading(path):
            yield
    except InputError:
        raise
    except _PARSER_FAILURES as error:
        cause = f"{type(error).__name__}: {error}"[:200]
        raise InputError(f"{path}: the file is damaged or cut off ({cause}). Export it again.", named=True) from error
