"""An input's files. The driver hashes them, and a worker reads those very bytes or none."""

import errno
import hashlib
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from lobofit.errors import InputError, reading
from lobofit.io.folder import Folder
from lobofit.io.formats import check_size, format_of
from lobofit.io.references import files_of
from manifests.storage import Place, is_remote, may_pass, naming, patiently

_UNREADABLE = "unreadable"  # in place of a hash. Its rows fail, with the reader's own reason.


class File(NamedTuple):
    uri: str
    sha: str
    size: int
    version: str | None  # S3's, or on disk a stamp that any change alters


class _Bucket(Folder):
    def __init__(self, place: Place) -> None:
        super().__init__(Path(place.path))
        self.place = place

    def is_file(self, path: str) -> bool:
        return (self.place / path).size() is not None

    def names(self, path: str) -> list[str]:
        return [name for name, _ in (self.place / path).entries()]

    def read(self, path: str) -> bytes:
        check_size(path, (self.place / path).size() or 0)
        return (self.place / path).read()


class Hasher:
    """Hashes each file once, however many inputs share it."""

    def __init__(self) -> None:
        self._files: dict[str, File] = {}
        self._closures: dict[tuple[str, bool, bool], tuple[File, ...]] = {}

    @property
    def uris(self) -> list[str]:
        return [*self._files]

    def closure(self, uri: str, rigged: bool = False, outside: bool = False) -> tuple[File, ...]:
        """A file, then all that it leads to; or a folder's files."""
        if (key := (uri, rigged, outside)) not in self._closures:
            if (place := Place(uri)).is_dir():
                names = [name for name, size in place.entries() if size is not None]
                found = [file for name in names for file in self.closure(str(place / name), False, outside)]
            else:
                found = [self._file(uri)]
                with suppress(OSError):
                    found += map(self._file, patiently(lambda: _led_to(place, rigged, outside)))
            self._closures[key] = tuple(dict.fromkeys(found))
        return self._closures[key]

    def _file(self, uri: str) -> File:
        if uri not in self._files:
            try:
                self._files[uri] = patiently(lambda: _hashed(uri))
            except OSError:
                self._files[uri] = File(uri, _UNREADABLE, 0, None)
        return self._files[uri]


def _led_to(place: Place, rigged: bool, outside: bool) -> list[str]:
    folder = _Bucket(place.parent) if place.remote else Folder(Path(place.parent.uri), outside)
    # A rig's files go last, as they did in earlier releases' hashes.
    rigging = files_of(folder, place.name, True) if rigged and format_of(place.name).bare else []
    return [os.path.join(place.parent.uri, name) for name in (*files_of(folder, place.name), *rigging)]


def _stamp(uri: str) -> str | None:
    with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
        status = os.stat(uri)
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return None


def _hashed(uri: str) -> File:
    place = Place(uri)
    version, size = None if place.remote else _stamp(uri), place.size() or 0
    try:
        check_size(uri, size)
    except InputError:  # which the reader will give too
        return File(uri, f"{size} bytes", size, version)
    with tempfile.TemporaryFile() if place.remote else open(uri, "rb") as file:
        version = place.download(file) if place.remote else version
        return File(uri, hashlib.file_digest(file, "sha256").hexdigest(), size, version)


@lru_cache(65_536)
def _sha(uri: str, stamp: str | None) -> str:
    try:
        return _hashed(uri).sha
    except OSError as error:
        if may_pass(error):
            raise
        return _UNREADABLE


def _changed(file: File) -> InputError:
    what = "it could not be read when the run began" if file.sha == _UNREADABLE else "it changed after the run began"
    return InputError(f"{file.uri}: {what}. Run again.", named=True)


@contextmanager
def unchanged(files: Sequence[File]) -> Iterator[None]:
    """Whatever the block reads of these files on disk is what the driver hashed, or it raises."""
    stamps = {file: _stamp(file.uri) for file in files if not is_remote(file.uri)}
    for file, stamp in stamps.items():
        if (stamp is None or stamp != file.version) and _sha(file.uri, stamp) != file.sha:
            raise _changed(file)
    try:
        yield
    finally:
        for file, stamp in stamps.items():
            if _stamp(file.uri) != stamp:
                raise OSError(errno.EAGAIN, "it changed while it was being read", file.uri)


def staged_path(folder: str, uri: str) -> str:
    return os.path.join(folder, "s3:", Place(uri).path) if is_remote(uri) else uri


def stage(files: Sequence[File]) -> tempfile.TemporaryDirectory[str]:
    """A folder with the versions that the driver hashed of the files on S3."""
    folder = tempfile.TemporaryDirectory(prefix="lobofit-")
    for file in (file for file in files if is_remote(file.uri)):
        with reading(file.uri):
            check_size(file.uri, file.size)
        (path := Path(staged_path(folder.name, file.uri))).parent.mkdir(parents=True, exist_ok=True)
        # Asking for a version takes a further permission, so that comes second.
        if not any(_fetched(file, version, path) for version in dict.fromkeys([None, file.version])):
            raise _changed(file)
    return folder


def _fetched(file: File, version: str | None, path: Path) -> bool:
    with naming(path), path.open("w+b") as copy:
        try:
            Place(file.uri).download(copy, version)
        except OSError as error:
            if version is None and not isinstance(error, FileNotFoundError):
                raise
            return False
        return hashlib.file_digest(copy, "sha256").hexdigest() == file.sha


def unstaged(message: str) -> str:
    """A message with the user's own S3 addresses in place of their local copies."""
    return re.sub(rf"{re.escape(tempfile.gettempdir())}/lobofit-\w+/s3:/", "s3://", message)
