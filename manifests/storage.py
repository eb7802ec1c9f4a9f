"""Files in a folder or on S3, through `pyarrow.fs`: whole or absent, and patient with errors that pass."""

import errno
import os
import posixpath
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TypeVar

from pyarrow import NativeFile, fs

from manifests import s3

T = TypeVar("T")
PAUSES = (0.2, 1.0, 3.0)  # seconds between tries
_LASTING = {errno.ENOENT, errno.EACCES, errno.EPERM, errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EFBIG}
_LASTING |= {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.EINVAL, errno.ELOOP}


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


@dataclass(frozen=True)
class Place:
    """A file or folder: a local path, or s3://bucket/key."""

    uri: str

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> "Place":
        return Place(f"{self.uri.rstrip('/')}/{name}")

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

    def _kind(self) -> fs.FileType:
        return patiently(lambda: self.system.get_file_info(self.path).type)

    def exists(self) -> bool:
        return self._kind() != fs.FileType.NotFound

    def size(self) -> int | None:
        """None unless it is a file."""
        return patiently(lambda: self.system.get_file_info(self.path)).size

    def is_whole(self) -> bool:
        """There, and not left empty by a power cut."""
        return bool(self.size())

    def is_dir(self) -> bool:
        return self._kind() == fs.FileType.Directory

    def entries(self, recursive: bool = False) -> Iterator[tuple[str, int | None]]:
        """Names relative to this folder, in order, with each file's size. A folder's size is None."""
        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=recursive)
        found = patiently(lambda: self.system.get_file_info(selector))
        yield from sorted(
            (info.path[len(self.path) :].lstrip("/"), info.size if info.is_file else None) for info in found
        )

    def open(self) -> NativeFile:
        return patiently(lambda: self.system.open_input_file(self.path))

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
    def pinned(self) -> Iterator[IO[bytes] | NativeFile]:
        """The file as it is now, though it be replaced while it is read."""
        with tempfile.TemporaryFile() if self.remote else self.open() as file:
            if self.remote:
                with naming(tempfile.gettempdir()):
                    self.download(file)
            yield file

    def read(self) -> bytes:
        def whole() -> bytes:
            with self.system.open_input_file(self.path) as file:
                return file.read()

        return patiently(whole)

    def write(self, content: bytes) -> None:
        def whole() -> None:
            with self.writing() as file:
                file.write(content)

        patiently(whole)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """The file appears, whole, only if the block ends well."""
        if self.remote:  # a stream to S3 would publish whatever it had, even if closed by an error
            with tempfile.TemporaryFile() as spool:
                with naming(tempfile.gettempdir()):
                    yield spool
                    spool.flush()
                patiently(lambda: self._upload(spool))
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

    def _upload(self, spool: IO[bytes]) -> None:
        spool.seek(0)
        with self.system.open_output_stream(self.path, compression=None) as stream:
            shutil.copyfileobj(spool, stream, 1 << 23)

    def move(self, to: "Place") -> None:
        """A file, within one disk or bucket."""
        if not self.remote:
            Path(to.path).parent.mkdir(parents=True, exist_ok=True)
        patiently(lambda: self.system.move(self.path, to.path))

    def delete_folder(self) -> None:
        if self.is_dir():
            patiently(lambda: self.system.delete_dir(self.path))

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            patiently(lambda: self.system.delete_file(self.path))
