"""Finding the files that another file names. Readers and fingerprints both look here, so they cannot disagree."""

import os
import posixpath
import re
from pathlib import Path

from lobofit.model.limits import within_limit

_TAILS = 3  # how many of a path's last parts are tried, where the whole of it leads nowhere


class Folder:
    """An input's folder, with POSIX paths relative to it. For other storage, override `is_file`, `names` and `read`."""

    def __init__(self, root: Path, allow_outside: bool = False) -> None:
        self.root, self.allow_outside = root, allow_outside

    def is_file(self, path: str) -> bool:
        """A link that leads out of the folder does not count."""
        place = self.root / path
        return os.path.isfile(place) and (self.allow_outside or place.resolve().is_relative_to(self.root.resolve()))

    def names(self, path: str) -> list[str]:
        """What a subfolder holds; nothing if there is none."""
        return os.listdir(self.root / path) if os.path.isdir(self.root / path) else []

    def read(self, path: str) -> bytes:
        within_limit((self.root / path).stat().st_size, "bytes")
        return (self.root / path).read_bytes()

    def find(self, name: str, beside: str = "") -> str | None:
        """The file that `name` means, where the file that names it is in the subfolder `beside`.

        Exporters often write the author's own absolute path, and Windows forgives the wrong letter case.
        """
        if not name or "\0" in name or re.match(r"\w\w+://", name):
            return None
        name = name.replace("\\", "/")
        tails = ["/".join(name.split("/")[-k:]) for k in range(_TAILS, 0, -1)]
        spellings = (posixpath.join(start, tail) for tail in (name, *tails) for start in (beside, ""))
        paths = [path for path in dict.fromkeys(map(self._relative, spellings)) if self._allowed(path)]
        return next(filter(None, map(self._in_any_case, paths)), None)

    def content(self, name: str) -> bytes | None:
        """The bytes of the file that `name` means, if there is one."""
        return self.read(path) if (path := self.find(name)) else None

    def _relative(self, path: str) -> str:
        return posixpath.normpath(path).removeprefix(os.path.abspath(self.root) + "/")

    def _allowed(self, path: str) -> bool:
        return len(path) < 1000 and (self.allow_outside or path.split("/")[0] not in ("", ".."))

    def _in_any_case(self, path: str) -> str | None:
        if self.is_file(path):
            return path
        found = "/" * path.startswith("/")
        for part in filter(None, path.split("/")):
            names = [part] if part == ".." else [name for name in self.names(found) if name.lower() == part.lower()]
            if not names:
                return None
            found = posixpath.join(found, part if part in names else min(names))
        return found if self.is_file(found) else None

    @staticmethod
    def missing(name: str) -> str:
        return f"{name} is left out: it is missing, or outside the garment's folder (see allow_outside)"
