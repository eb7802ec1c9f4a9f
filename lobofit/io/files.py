"""Opening users' files, decoding their text, and writing files atomically."""

import codecs
import errno
import os
import re
import uuid
from pathlib import Path

import chardet
import numpy as np

from lobofit.errors import InputError
from lobofit.model.limits import LIMITS, within_limit

_HEADER_BYTES = 2**20
_NORMALISE_WHITESPACE = bytes.maketrans(b"\r\t", b"\n ")
# A name is too short to tell all encodings apart. Western tools write Windows-1252, which has all of Latin-1's letters.
# Garment designers' tools write GBK, which is part of GB18030.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "cp1252", "gb18030")
# What chardet is shown, once each: its statistics are for prose, and the ASCII of a long path or of a mesh would drown
# a short name. UTF-16 has no ASCII, so it is shown whole.
_NON_ASCII_WORDS = re.compile(rb"(?s)\A[\xfe\xff]{2}.*|[A-Za-z]{0,8}+(?:[\x80-\xff][\x40-\xff]?[A-Za-z]*)++")


def file_mode(path: str | Path) -> int:
    """A path's `st_mode`, or 0 if nothing is there. Unlike `os.path.isfile`, it raises on a fault of the storage."""
    try:
        return os.stat(path).st_mode
    except ValueError:  # a null byte in the name
        return 0
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP):
            return 0
        raise


def check_file(path: Path, streamed: bool = False) -> Path:
    """Refuse a file that is empty, a Git LFS pointer or, unless it will be streamed, too large."""
    with path.open("rb") as file:
        start = file.read(64)
    if not start.strip():
        raise InputError("the file is empty. Export or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the file itself. Run `git lfs pull`.")
    within_limit(0 if streamed else path.stat().st_size, "bytes")
    return path


def read_bytes(path: Path) -> bytes:
    return check_file(path).read_bytes()


def read_start(path: Path, streamed: bool = False) -> bytes:
    """The first megabyte: enough to check a header's counts against the limits before the rest is read."""
    with check_file(path, streamed).open("rb") as file:
        return file.read(_HEADER_BYTES)


def check_lines(path: Path, vertex: bytes, face: bytes | None = None) -> None:
    """Refuse a text file with too many vertices or triangles, or too long a line, reading it a block at a time.

    `vertex` and `face` are the keywords that begin those statements.
    """
    vertices = 0
    triangles = 0
    block_size = LIMITS["bytes in one line"] + 1
    with check_file(path).open("rb") as file:
        while block := file.read(block_size):
            block += file.readline(block_size)
            text = b"\n" + block.translate(_NORMALISE_WHITESPACE, b"\0")  # UTF-16 has a zero beside each letter
            within_limit(len(text) - text.rfind(b"\n") - 1, "bytes in one line")
            vertices += text.count(b"\n%s " % vertex) + text.count(b" %s " % vertex)
            within_limit(vertices, "vertices")
            if face and path.stat().st_size > 2 * LIMITS["triangles"]:  # a corner takes at least two bytes
                triangles += _count_triangles(text, face)
                within_limit(triangles, "triangles")


def _count_triangles(text: bytes, keyword: bytes) -> int:
    """The sum of n - 2 over statements with this one-letter keyword and n words before the line's end or comment."""
    characters = np.frombuffer(text + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:]) + 1
    ends = np.flatnonzero((characters == ord("\n")) | (characters == ord("#")))
    keywords = np.flatnonzero((characters[words] == keyword[0]) & blank[words + 1])
    corners = np.searchsorted(words, ends[np.searchsorted(ends, words[keywords])]) - keywords - 1
    return int((corners - 2).clip(0).sum())


def decode(raw: bytes) -> str:
    """A user's file, or a name in one, as text without a byte-order mark. Bytes that cannot be read become U+FFFD."""
    sample = b" ".join(dict.fromkeys(_NON_ASCII_WORDS.findall(raw)))
    return raw.decode(chardet.detect(sample, include_encodings=_ENCODINGS)["encoding"] or "utf-8", errors="replace")


def without_bom(raw: bytes) -> bytes:
    """The content with one byte for each ASCII character and no byte-order mark, for parsers that work on bytes.

    Only UTF-16 is transcoded. Other files keep their bytes, so that an OBJ's lines can be written back as they came.
    """
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return decode(raw).encode()
    return raw.removeprefix(codecs.BOM_UTF8)


def write_atomically(path: Path, content: bytes) -> None:
    """Write through a temporary file and a rename, so that the file is either complete or absent."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the `{extra}` extra. Install it with: pip install 'lobofit[{extra}]'")
