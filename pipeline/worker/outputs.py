"""The files of a row or a sequence. It lists all that are written through here, and is not done without them."""

import json
import posixpath
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import IO

from cachetools import LRUCache

from manifests import s3
from manifests.storage import Place, patiently

_REMEMBERED = 20_000  # files


class _Files:
    """A run's folder, in which each question is put to the storage."""

    def __init__(self, out: Place) -> None:
        self.out = out

    def size(self, path: str) -> int | None:
        return (self.out / path).size()

    def write(self, path: str, content: bytes) -> None:
        (self.out / path).write(content)

    def write_shared(self, path: str, content: bytes) -> None:
        self.write(path, content)


class _RememberedFiles(_Files):
    """The same on S3, for one process during one run, with few requests.

    A file that was seen or written stays there. A subfolder that fits in one page of a listing is taken to hold only
    that and this process's files, until a conditional write meets another worker's. From then on, S3 is asked.
    """

    def __init__(self, out: Place) -> None:
        super().__init__(out)
        self._sizes: LRUCache[str, int] = LRUCache(_REMEMBERED)
        self._listings: dict[str, dict[str, int | None] | None] = {}  # by subfolder. None if it is not complete.

    def size(self, path: str) -> int | None:
        if path in self._sizes:
            return self._sizes[path]
        top, _, name = path.partition("/")
        if top not in self._listings:
            page, more = patiently(lambda: s3.list_page((self.out / top).path, True))
            self._listings[top] = None if more else dict(page)
        listing = self._listings[top]
        size = super().size(path) if listing is None else listing.get(name)
        if size:
            self._sizes[path] = size
        return size

    def write(self, path: str, content: bytes) -> None:
        super().write(path, content)
        self._sizes[path] = len(content)

    def write_shared(self, path: str, content: bytes) -> None:
        top = path.partition("/")[0]
        if self.size(path) is None and self._listings[top] is not None:
            with suppress(FileExistsError):
                patiently(lambda: s3.write_if((self.out / path).path, content, None))
                self._sizes[path] = len(content)
                return
            self._listings[top] = None
        if self.size(path) != len(content):
            self.write(path, content)


@lru_cache(1)
def _remembered(out: Place, run_id: str) -> _Files:
    return _RememberedFiles(out)


class Outputs:
    """Paths are relative to the run's folder, and each method gives its path back."""

    def __init__(self, out: str, mend: bool = False, run_id: str | None = None) -> None:
        """With `mend`, a shared file that is already there is trusted only if it has the right size.

        Those with the same `run_id` share what they learn of a folder on S3.
        """
        self.out = Place(out)
        self.mend = mend
        self.sizes: dict[str, int] = {}
        self._files = _remembered(self.out, run_id) if run_id and self.out.remote else _Files(self.out)

    def has(self, path: str) -> bool:
        """On S3 it may miss a file that another worker wrote during this run."""
        return bool(self._files.size(path))

    def write(self, path: str, content: bytes) -> str:
        self._files.write(path, content)
        self.sizes[path] = len(content)
        return path

    @contextmanager
    def writing(self, path: str) -> Iterator[IO[bytes]]:
        with (self.out / path).writing() as file:
            yield file
            self.sizes[path] = file.seek(0, 2)

    def share(self, path: str, content: Callable[[], bytes], verify: bool = False) -> str:
        """A file that another row may already have brought. `verify` checks its size, as `mend` does."""
        size = self._files.size(path)
        if not size or verify or self.mend:
            encoded = content()
            if len(encoded) != size:
                self._files.write_shared(path, encoded)
            size = len(encoded)
        self.sizes[path] = size
        return path

    def write_with_companions(self, path: str, files: Mapping[str, bytes]) -> str:
        """`files` are by name, with `path`'s own last. The others are named by their content, and shared."""
        *companions, main = files
        for name in companions:
            self.share(posixpath.join(posixpath.dirname(path), name), partial(files.__getitem__, name), verify=True)
        return self.write(path, files[main])

    def listing(self, *others: "Outputs") -> str:
        """For the manifest: each path with its size."""
        return json.dumps({path: size for own in (*others, self) for path, size in own.sizes.items()})
