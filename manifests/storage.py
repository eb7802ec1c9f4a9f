"""Files in a folder or on S3: whole or absent, and patient with errors that pass.

A file is absent only when the storage says so. Any other error is raised, as an OSError with its number.
"""

import errno
import io
import os
import posixpath
import stat
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from shutil import rmtree
from typing import IO, Self, TypeVar

import pyarrow as pa
from pyarrow import fs

from manifests import s3

T = TypeVar("T")
PAUSES = (0.2, 1.0, 3.0)  # seconds between tries
_LASTING = {errno.ENOENT, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG}
_LASTING |= {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.EINVAL, errno.ELOOP}
_ABSENT = {errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG}


def is_remote(place: str) -> bool:
    return place.startswith("s3://")


def may_pass(error: OSError) -> bool:
    return error.errno not in _LASTING and not isinstance(error, FileNotFoundError)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """The system's error for a write, such as a full disk's, does not say where."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            raise OSError(error.errno, error.strerror, str(place)) from None
        raise


def patiently(action: Callable[[], T]) -> T:
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if not may_pass(error):
                raise
            time.sleep(pause)
    return action()


def _status(path: str) -> os.stat_result | None:
    """Of a local path, through any link. None if there is nothing there."""
    try:
        return None if "\0" in path else os.stat(path)
    except OSError as error:
        if error.errno in _ABSENT:
            return None
        raise


def _list_local(path: str) -> list[tuple[str, int | None]]:
    """A name that is not UTF-8 keeps its bytes, as surrogates."""
    try:
        statuses = {name: _status(os.path.join(path, name)) for name in os.listdir(path)}
    except (FileNotFoundError, NotADirectoryError):
        return []
    present = {name: status for name, status in statuses.items() if status}
    files = [(name, status.st_size) for name, status in present.items() if stat.S_ISREG(status.st_mode)]
    return [*files, *((name, None) for name, status in present.items() if stat.S_ISDIR(status.st_mode))]


@dataclass(frozen=True)
class Place:
    """A file or folder: a local path, or s3://bucket/key."""

    uri: str

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> Self:
        return replace(self, uri=f"{self.uri.rstrip('/')}/{name}")

    @property
    def parent(self) -> "Place":
        return Place(posixpath.dirname(self.uri.rstrip("/")) or ".")

    @property
    def name(self) -> str:
        return posixpath.basename(self.uri.rstrip("/"))

    @property
    def remote(self) -> bool:
        return is_remote(self.uri)

    @property
    def system(self) -> fs.FileSystem:
        return s3.system() if self.remote else fs.LocalFileSystem()

    @property
    def path(self) -> str:
        return posixpath.normpath(self.uri.removeprefix("s3://")) if self.remote else os.path.abspath(self.uri)

    def exists(self) -> bool:
        if self.remote:
            return self.size() is not None or self.is_dir()
        return patiently(lambda: _status(self.path)) is not None

    def size(self) -> int | None:
        """None unless it is a file."""
        if self.remote:
            return patiently(lambda: s3.size(self.path))
        status = patiently(lambda: _status(self.path))
        return status.st_size if status and stat.S_ISREG(status.st_mode) else None

    def is_whole(self) -> bool:
        """There, and not left empty by a power cut."""
        return bool(self.size())

    def is_dir(self) -> bool:
        if self.remote:
            return "/" not in self.path or bool(patiently(lambda: s3.list_page(self.path, True, most=1))[0])
        status = patiently(lambda: _status(self.path))
        return bool(status and stat.S_ISDIR(status.st_mode))

    def entries(self, recursive: bool = False) -> Iterator[tuple[str, int | None]]:
        """Names in this folder, in order, with each file's size. A folder's size is None. `recursive` gives `files`."""
        yield from sorted(self.files() if recursive else self._listing(False), key=lambda entry: entry[0])

    def files(self) -> Iterator[tuple[str, int]]:
        """The relative path and size of every file under this folder, streamed in no set order."""
        for name, size in self._listing(True):
            if size is not None:
                yield name, size
            elif not self.remote:
                yield from ((f"{name}/{inner}", size) for inner, size in (self / name).files())

    def _listing(self, recursive: bool) -> Iterator[tuple[str, int | None]]:
        """Only S3 lists recursively."""
        if not self.remote:
            yield from patiently(lambda: _list_local(self.path))
            return
        token = None
        while True:
            page, token = patiently(partial(s3.list_page, self.path, recursive, token))
            yield from (entry for entry in page if entry[0])
            if not token:
                return

    def open(self) -> pa.NativeFile:
        """For reading at any offset."""
        if self.remote:
            return patiently(lambda: self.system.open_input_file(self.path))
        return patiently(lambda: pa.OSFile(os.fsencode(self.path)))

    def download(self, file: IO[bytes], version: str | None = None) -> str | None:
        """Fill a file with one version of an object on S3. Gives that version, if the bucket keeps them."""

        def whole() -> str | None:
            file.seek(0)
            file.truncate()
            return s3.download(self.path, file, version)[1]

        found = patiently(whole)
        file.seek(0)
        return found

    @contextmanager
    def pinned(self) -> Iterator[IO[bytes] | pa.NativeFile]:
        """The file as it is now, though it be replaced while it is read."""
        with tempfile.TemporaryFile() if self.remote else self.open() as file:
            if self.remote:
                with naming(tempfile.gettempdir()):
                    self.download(file)
            yield file

    def read(self) -> bytes:
        if self.remote:
            self.download(content := io.BytesIO())
            return content.getvalue()
        with naming(self):
            return patiently(Path(self.path).read_bytes)

    def write(self, content: bytes) -> None:
        def whole() -> None:
            if self.remote:
                s3.upload(self.path, io.BytesIO(content))
            else:
                with self.writing() as file:
                    file.write(content)

        patiently(whole)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """The file appears, whole, only if the block ends well."""
        if self.remote:
            with tempfile.TemporaryFile() as spool:
                with naming(tempfile.gettempdir()):
                    yield spool
                    spool.flush()
                patiently(lambda: s3.upload(self.path, spool))
            return
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{uuid.uuid4().hex}.draft")
        try:
            with naming(self), draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def move(self, to: "Place") -> None:
        """Within one disk or bucket. On S3, only a file."""
        if self.remote:
            patiently(lambda: s3.copy(self.path, to.path))
            self.delete()
        else:
            Path(to.path).parent.mkdir(parents=True, exist_ok=True)
            patiently(lambda: os.replace(self.path, to.path))

    def delete_folder(self) -> None:
        if self.is_dir():
            patiently(lambda: self.system.delete_dir(self.path) if self.remote else rmtree(self.path))

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            patiently(lambda: s3.delete(self.path) if self.remote else os.unlink(self.path))
