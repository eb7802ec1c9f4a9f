"""Opening users' files, and writes that are whole or absent."""

import uuid
from pathlib import Path

from lobofit.errors import InputError
from lobofit.io.folder import Folder
from lobofit.model.limits import within_limit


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


def companion(folder: Path, name: str, allow_outside: bool = False) -> Path | None:
    """The file that another file names, if it is there and within that file's folder."""
    found = Folder(folder, allow_outside).find(name)
    return folder / found if found else None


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
