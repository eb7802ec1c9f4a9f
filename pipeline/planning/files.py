"""An input's files. The driver hashes them, and a worker reads those very bytes or none."""

import errno
import io
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from hashlib import file_digest, sha256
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


class _Disk(Folder):
    """A local folder in which a fault of the storage is raised, where `Folder` would find no file."""

    def is_file(self, path: str) -> bool:
        _stamp(os.path.join(self.root, path))
        return super().is_file(path)

    def names(self, path: str) -> list[str]:
        with suppress(PermissionError):
            return patiently(lambda: Folder.names(self, path)) if _stamp(os.path.join(self.root, path)) else []
        return []

    def read(self, path: str) -> bytes:
        with _unless_lasting():
            return patiently(lambda: Folder.read(self, path))
        return b""


class _Bucket(Folder):
    """A folder on S3. What is read through it is hashed too, so that each file is downloaded once."""

    def __init__(self, place: Place, hasher: "Hasher") -> None:
        super().__init__(Path(place.path))
        self.place = place
        self._hasher = hasher

    def is_file(self, path: str) -> bool:
        return self._hasher.size(self.place / path) is not None

    def names(self, path: str) -> list[str]:
        return [name for name, _ in (self.place / path).entries()]

    def read(self, path: str) -> bytes:
        return self._hasher.download(self.place / path)


@contextmanager
def _unless_lasting() -> Iterator[None]:
    """Pass over an error that a worker will meet too, and give as its rows' reason. One that may pass is raised."""
    try:
        yield
    except OSError as error:
        if may_pass(error):
            raise


class Hasher:
    """Hashes each file once, however many inputs share it.

    A fault of the storage is raised. To go on without a file would give its rows other inputs than they have.
    """

    def __init__(self) -> None:
        self._files: dict[str, File] = {}
        self._sizes: dict[str, int | None] = {}
        self._closures: dict[tuple[str, bool, bool], tuple[File, ...]] = {}

    @property
    def uris(self) -> list[str]:
        return [*self._files]

    def closure(self, uri: str, rigged: bool = False, outside: bool = False) -> tuple[File, ...]:
        """A file, then all that it leads to; or a folder's files."""
        if (key := (uri, rigged, outside)) not in self._closures:
            place = Place(uri)
            if self.size(place) is None and place.is_dir():
                names = [name for name, size in place.entries() if size is not None]
                files = [file for name in names for file in self.closure(str(place / name), False, outside)]
            else:
                files = [*map(self._file, [uri, *self._led_to(place, rigged, outside)])]
            self._closures[key] = tuple(dict.fromkeys(files))
        return self._closures[key]

    def size(self, place: Place) -> int | None:
        if place.uri not in self._sizes:
            self._sizes[place.uri] = place.size()
        return self._sizes[place.uri]

    def download(self, place: Place) -> bytes:
        """An object on S3, which is hashed on the way."""
        check_size(place.uri, self.size(place) or 0)
        with _unless_lasting():
            version = place.download(copy := io.BytesIO())
            content = copy.getvalue()
            self._files.setdefault(place.uri, File(place.uri, sha256(content).hexdigest(), len(content), version))
            return content
        self._files[place.uri] = File(place.uri, _UNREADABLE, 0, None)
        return b""

    def _led_to(self, place: Place, rigged: bool, outside: bool) -> list[str]:
        folder = _Bucket(place.parent, self) if place.remote else _Disk(Path(place.parent.uri), outside)
        # A rig's files go last, as they did in earlier releases' hashes.
        rigging = files_of(folder, place.name, True) if rigged and format_of(place.name).bare else []
        return [os.path.join(place.parent.uri, name) for name in (*files_of(folder, place.name), *rigging)]

    def _file(self, uri: str) -> File:
        if uri not in self._files:
            with _unless_lasting():
                self._files[uri] = _hashed(uri, self.size(Place(uri)) or 0)
        return self._files.setdefault(uri, File(uri, _UNREADABLE, 0, None))


def _stamp(uri: str) -> str | None:
    with _unless_lasting(), suppress(ValueError):  # of a name with a null byte
        status = patiently(lambda: os.stat(uri))
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return None


def _hashed(uri: str, size: int) -> File:
    place = Place(uri)
    version = None if place.remote else _stamp(uri)
    try:
        check_size(uri, size)
    except InputError:  # which the reader will give too
        return File(uri, f"{size} bytes", size, version)
    if not place.remote:
        return File(uri, patiently(lambda: _local_sha(uri)), size, version)
    with tempfile.TemporaryFile() as file:
        version = place.download(file)
        return File(uri, file_digest(file, "sha256").hexdigest(), size, version)


def _local_sha(path: str) -> str:
    with naming(path), open(path, "rb") as file:
        return file_digest(file, "sha256").hexdigest()


@lru_cache(65_536)
def _sha(uri: str, stamp: str | None) -> str:
    with _unless_lasting():
        return _hashed(uri, Place(uri).size() or 0).sha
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
            if may_pass(error) or (version is None and not isinstance(error, FileNotFoundError)):
                raise
            return False
        return file_digest(copy, "sha256").hexdigest() == file.sha


def unstaged(message: str) -> str:
    """A message with the user's own S3 addresses in place of their local copies."""
    return re.sub(rf"{re.escape(tempfile.gettempdir())}/lobofit-\w+/s3:/", "s3://", message)
