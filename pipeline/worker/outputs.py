"""The files of a row or a sequence. It lists all that are written through here, and is not done without them."""

import json
import posixpath
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO

from manifests.storage import Place


class Outputs:
    """Paths are relative to the run's folder, and each method gives its path back."""

    def __init__(self, out: str, mend: bool = False) -> None:
        """With `mend`, a shared file that is already there is not trusted."""
        self.out, self.mend, self.sizes = Place(out), mend, dict[str, int]()

    def write(self, path: str, content: bytes) -> str:
        (self.out / path).write(content)
        self.sizes[path] = len(content)
        return path

    @contextmanager
    def writing(self, path: str) -> Iterator[IO[bytes]]:
        with (self.out / path).writing() as file:
            yield file
            self.sizes[path] = file.seek(0, 2)

    def share(self, path: str, content: Callable[[], bytes]) -> str:
        """A file that another row may already have brought."""
        if self.mend or not (size := (self.out / path).size()):
            return self.write(path, content())
        self.sizes[path] = size
        return path

    def write_with_companions(self, path: str, files: Mapping[str, bytes]) -> str:
        """`files` are by name, with `path`'s own last. The others are named by their content, and shared."""
        *companions, (_, content) = files.items()
        for name, shared in companions:
            self.sizes[beside := posixpath.join(posixpath.dirname(path), name)] = len(shared)
            if self.mend or (self.out / beside).size() != len(shared):
                self.write(beside, shared)
        return self.write(path, content)

    def listing(self, *others: "Outputs") -> str:
        """For the manifest: each path with its size."""
        return json.dumps({path: size for own in (*others, self) for path, size in own.sizes.items()})
