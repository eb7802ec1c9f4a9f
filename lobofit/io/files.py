"""Opening users' files, and writes that are whole or absent."""

import uuid
from collections.abc import Mapping
from pathlib import Path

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


def count_lines(path: Path, limits: Mapping[bytes, str]) -> None:
    """Refuse a text with too many lines of some keyword, or too long a one, without holding it."""
    counts, size = dict.fromkeys(limits, 0), LIMITS["bytes in one line"] + 1
    with vet(path).open("rb") as file:
        while block := file.read(size):
            block += file.readline(size)
            text = b"\n" + block.translate(_ONE_SPELLING, b"\0")  # UTF-16 has a zero beside each letter
            within_limit(len(text) - text.rfind(b"\n") - 1, "bytes in one line")
            for keyword, limit in limits.items():
                counts[keyword] += text.count(b"\n%s " % keyword) + text.count(b" %s " % keyword)
                within_limit(counts[keyword], limit)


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
