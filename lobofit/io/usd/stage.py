"""Opening a stage, and what it refers to."""

import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pxr import Sdf, Tf, Usd, UsdUtils

from lobofit.errors import InputError
from lobofit.io.files import vet
from lobofit.model.limits import within_limit

FIRST = Usd.TimeCode.EarliestTime()
_BLOCK = 2**24


@contextmanager
def plain_errors() -> Iterator[None]:
    try:
        yield
    except Tf.ErrorException as error:
        raise ValueError(" ".join(str(error).rpartition(" : ")[2].split())) from None


def _check_text(path: Path) -> None:
    """The library takes 400 bytes a point to parse text, so a text layer's points are counted first."""
    with vet(path).open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        count = 0
        for start in re.finditer(rb"points\s*=\s*\[", text) if text[:5] == b"#usda" else ():
            end = text.find(b"]", start.end())
            count += sum(text[k : min(k + _BLOCK, end)].count(b"(") for k in range(start.end(), end, _BLOCK))
    within_limit(count, "vertices")


def open_stage(path: Path, allow_outside: bool) -> Any:
    _check_text(path)
    # The library gives back a layer that is still open anywhere in this process, however its file has changed.
    stale = {layer.identifier for layer in Sdf.Layer.GetLoadedLayers()}
    stage = Usd.Stage.Open(str(path))
    Sdf.Layer.ReloadLayers({layer for layer in stage.GetUsedLayers() if layer.identifier in stale})
    for layer in (layer for layer in stage.GetUsedLayers() if layer.realPath and not allow_outside):
        used = Path(layer.realPath.partition("[")[0]).resolve()
        if used != path.resolve() and not used.is_relative_to(path.parent.resolve()):
            raise InputError(f"it takes in {used}, which is outside its folder. Set `allow_outside`, or flatten it.")
    return stage


def prims(root: Any, kind: Any) -> list[Any]:
    return [kind(prim) for prim in Usd.PrimRange(root, Usd.TraverseInstanceProxies()) if prim.IsA(kind)]


@plain_errors()
def references(raw: bytes) -> list[str]:
    """One layer's sublayers, references, payloads and assets."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "layer.usd")).write_bytes(raw)
        _check_text(copy)
        return [name.partition("[")[0] for names in UsdUtils.ExtractExternalReferences(str(copy)) for name in names]
