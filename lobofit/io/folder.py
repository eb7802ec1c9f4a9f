"""Resolving the file names that a file refers to. Readers and fingerprints both use this, so they cannot disagree."""

import os
import posixpath
import re
from pathlib import Path
from stat import S_ISDIR, S_ISREG

from lobofit.io.files import file_mode
from lobofit.model.limits import within_limit

_TAIL_COMPONENTS = 3  # the most trailing components of a path that are tried, where the whole path does not exist
_MAX_PATH_LENGTH = 1000


class Folder:
    """An input's folder, with POSIX paths relative to it. For other storage, override `is_file`, `names` and `read`."""

    def __init__(self, root: Path, allow_outside: bool = False) -> None:
        self.root = root
        self.allow_outside = allow_outside

    def is_file(self, path: str) -> bool:
        """A symbolic link out of the folder counts only with `allow_outside`."""
        file = self.root / path
        return S_ISREG(file_mode(file)) and (self.allow_outside or file.resolve().is_relative_to(self.root.resolve()))

    def names(self, path: str) -> list[str]:
        """The entries of a subfolder, or none if it does not exist."""
        return os.listdir(self.root / path) if S_ISDIR(file_mode(self.root / path)) else []

    def read(self, path: str) -> bytes:
        within_limit((self.root / path).stat().st_size, "bytes")
        return (self.root / path).read_bytes()

    def find(self, name: str, beside: str = "") -> str | None:
        """The path that the reference `name` resolves to, for a referring file in the subfolder `beside`.

        Exporters often write the author's absolute path, so its last components are tried too. So is any letter case,
        which Windows ignores.
        """
        if not name or "\0" in name or re.match(r"\w\w+://", name):
            return None
        name = name.replace("\\", "/")
        tails = ["/".join(name.split("/")[-k:]) for k in range(_TAIL_COMPONENTS, 0, -1)]
        candidates = (posixpath.join(start, tail) for tail in (name, *tails) for start in (beside, ""))
        paths = [path for path in dict.fromkeys(map(self._relative, candidates)) if self._allowed(path)]
        return next(filter(None, map(self._match_ignoring_case, paths)), None)

    def content(self, name: str) -> bytes | None:
        """The bytes of the file that the reference `name` resolves to, if any."""
        path = self.find(name)
        return self.read(path) if path else None

    def _relative(self, path: str) -> str:
        return posixpath.normpath(path).removeprefix(os.path.abspath(self.root) + "/")

    def _allowed(self, path: str) -> bool:
        return len(path) < _MAX_PATH_LENGTH and (self.allow_outside or path.split("/")[0] not in ("", ".."))

    def _match_ignoring_case(self, path: str) -> str | None:
        if self.is_file(path):
            return path
        resolved = "/" if path.startswith("/") else ""
        for part in filter(None, path.split("/")):
            names = [part] if part == ".." else [name for name in self.names(resolved) if name.lower() == part.lower()]
            if not names:
                return None
            resolved = posixpath.join(resolved, part if part in names else min(names))
        return resolved if self.is_file(resolved) else None

    @staticmethod
    def missing(name: str) -> str:
        """The note for a reference that does not resolve."""
        return f"{name} is left out: it is missing, or outside the garment's folder (see allow_outside)"
