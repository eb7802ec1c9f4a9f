"""Opening users' files, and writes that are whole or absent."""

import uuid
from pathlib import Path

import numpy as np

from lobofit.errors import InputError
from lobofit.model.limits import LIMITS, within_limit

_START = 2**20  # bytes that hold any header
_ONE_SPELLING = bytes.maketrans(b"\r\t", b"\n ")


def vet(path: Path, streamed: bool = False) -> Path:
    """Refuse what is plainly not a model, whatever the format."""
    with path.open("rb") as file:
        start = file.read(64)
    if not start.strip():
        raise InputError("the file is empty. Export or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    within_limit(0 if streamed else path.stat().st_size, "bytes")
    return path


def read_bytes(path: Path) -> bytes:
    return vet(path).read_bytes()


def read_start(path: Path, streamed: bool = False) -> bytes:
    """Enough to check a header's counts against the limits, before the rest is read."""
    with vet(path, streamed).open("rb") as file:
        return file.read(_START)


def check_lines(path: Path, vertex: bytes, face: bytes | None = None) -> None:
    """Refuse a text with too many vertices or triangles, by their keywords, or too long a line, without holding it."""
    vertices, triangles, size = 0, 0, LIMITS["bytes in one line"] + 1
    with vet(path).open("rb") as file:
        while block := file.read(size):
            block += file.readline(size)
            text = b"\n" + block.translate(_ONE_SPELLING, b"\0")  # UTF-16 has a zero beside each letter
            within_limit(len(text) - text.rfind(b"\n") - 1, "bytes in one line")
            vertices += text.count(b"\n%s " % vertex) + text.count(b" %s " % vertex)
            within_limit(vertices, "vertices")
            if face and path.stat().st_size > 2 * LIMITS["triangles"]:  # a corner takes two bytes at least
                within_limit(triangles := triangles + _triangles(text, face), "triangles")


def _triangles(text: bytes, keyword: bytes) -> int:
    """Two fewer than the words between each one-letter keyword and its line's end or comment."""
    letters = np.frombuffer(text + b"\n", np.uint8)
    blank = letters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    ends = np.flatnonzero((letters == ord("\n")) | (letters == ord("#")))
    keywords = np.flatnonzero((letters[words] == keyword[0]) & blank[words + 1])
    following = np.searchsorted(words, ends[np.searchsorted(ends, words[keywords])]) - keywords - 1
    return int((following - 2).clip(0).sum())


def plain_text(raw: bytes) -> bytes:
    """Text without a byte-order mark. Bytes stay bytes, since names come in any encoding."""
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16").encode()
    return raw.removeprefix(b"\xef\xbb\xbf")


def decode(name: bytes) -> str:
    """Garment designers write names in GBK; other tools in UTF-8 or Latin-1."""
    for encoding in ("utf-8", "gbk"):
        try:
            return name.decode(encoding)
        except UnicodeDecodeError:
            continue
    return name.decode("latin-1")


def write_whole(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the `{extra}` extra. Install it with: pip install 'lobofit[{extra}]'")
