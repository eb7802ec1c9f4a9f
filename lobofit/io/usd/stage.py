"""Opening a USD stage within the limits on size and location, and listing the files that a layer refers to."""

import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pxr import Sdf, Tf, Usd, UsdUtils

from lobofit.errors import InputError
from lobofit.io.files import check_file
from lobofit.model.limits import within_limit

EARLIEST = Usd.TimeCode.EarliestTime()  # gives an attribute's first time sample, or its default value if it has none
_SCAN_BYTES = 2**24  # of a text layer that are copied into memory at a time


@contextmanager
def translate_errors() -> Iterator[None]:
    """Turn the USD library's exceptions into `ValueError`, without their C++ source locations."""
    try:
        yield
    except Tf.ErrorException as error:
        raise ValueError(" ".join(str(error).rpartition(" : ")[2].split())) from None


def _check_text_size(path: Path) -> None:
    """Check a text layer's points against the limit before USD parses it, which takes 400 bytes for each point."""
    with check_file(path).open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        if text[:5] != b"#usda":
            return
        count = 0
        for match in re.finditer(rb"points\s*=\s*\[", text):
            end = text.find(b"]", match.end())
            count += sum(text[k : min(k + _SCAN_BYTES, end)].count(b"(") for k in range(match.end(), end, _SCAN_BYTES))
    within_limit(count, "vertices")


def open_stage(path: Path, allow_outside: bool) -> Any:
    """Open a `Usd.Stage`. Unless `allow_outside` is set, all its layers must be within the file's folder."""
    _check_text_size(path)
    # USD reuses a layer that is still open anywhere in this process, even if its file has changed since.
    already_open = {layer.identifier for layer in Sdf.Layer.GetLoadedLayers()}
    stage = Usd.Stage.Open(str(path))
    Sdf.Layer.ReloadLayers({layer for layer in stage.GetUsedLayers() if layer.identifier in already_open})
    if allow_outside:
        return stage
    for real_path in [layer.realPath for layer in stage.GetUsedLayers() if layer.realPath]:
        file = Path(real_path.partition("[")[0]).resolve()  # a layer in a USDZ is `archive[member]`
        if file != path.resolve() and not file.is_relative_to(path.parent.resolve()):
            raise InputError(f"it takes in {file}, which is outside its folder. Set `allow_outside`, or flatten it.")
    return stage


def prims_of_type(stage: Any, schema: Any) -> list[Any]:
    """The stage's prims of one schema class, including those inside instances, each wrapped in that class."""
    prims = Usd.PrimRange(stage.GetPseudoRoot(), Usd.TraverseInstanceProxies())
    return [schema(prim) for prim in prims if prim.IsA(schema)]


@translate_errors()
def references(raw: bytes) -> list[str]:
    """The names of the files that one layer refers to: its sublayers, references, payloads and assets."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "layer.usd")
        copy.write_bytes(raw)
        _check_text_size(copy)
        return [name.partition("[")[0] for names in UsdUtils.ExtractExternalReferences(str(copy)) for name in names]
