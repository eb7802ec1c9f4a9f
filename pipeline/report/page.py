"""One self-contained page. Data goes in as JSON and is shown as text, so no name can become markup."""

import base64
import io
import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from PIL import Image

from lobofit.errors import InputError
from manifests.storage import Place
from pipeline.report.figures import FIGURES
from pipeline.stored import stored_bytes

_WEB = Path(__file__).with_name("web")
# The 3D view's library compiles its own templates, which counts as eval.
_POLICY = (
    "default-src 'none'; img-src data: 'self' file:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline' 'unsafe-eval'"
)
_DATA_TAG = '<script type="application/json" id="data">'
_MOST_PNG_BYTES = 60_000  # a larger picture goes in as a JPEG, which is about a third of the size


def page(name: str, data: dict[str, Any], *scripts: str) -> str:
    code = "\n".join((_WEB / f"{script}.js").read_text(encoding="utf-8") for script in ("common", *scripts, name))
    units = {column: figure._asdict() for column, figure in FIGURES.items()}
    data = data | {"units": units, "written": datetime.now(UTC).isoformat(timespec="seconds")}
    values = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>LoBoFit {name}</title><style>{(_WEB / "style.css").read_text(encoding="utf-8")}</style></head>
<body>{_DATA_TAG}{values}</script><script>{code}</script></body></html>
"""


def data_of(place: Place) -> dict[str, Any]:
    """What a stored page holds, or nothing if it is gone or damaged."""
    try:
        return dict(json.loads(stored_bytes(place).partition(_DATA_TAG.encode())[2].partition(b"</script>")[0]))
    except (ValueError, TypeError):
        return {}


def embedded(folder: Place, path: str | None) -> str | None:
    """A picture as a data address, or nothing if it is gone or damaged."""
    if not path:
        return None
    try:
        content = stored_bytes(folder / path)
    except InputError:
        return None
    kind = path[-3:]
    try:
        picture = Image.open(io.BytesIO(content))
        if kind == "png" and len(content) > _MOST_PNG_BYTES:
            picture.convert("RGB").save(smaller := io.BytesIO(), kind := "jpeg", quality=88, subsampling=0)
            content = smaller.getvalue()
    except OSError:
        return None
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
