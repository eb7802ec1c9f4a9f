"""One self-contained page. Data goes in as JSON and is shown as text, so no name can become markup."""

import base64
import json
from pathlib import Path
from typing import Any

from manifests.storage import Place

_WEB = Path(__file__).with_name("web")
_POLICY = "default-src 'none'; img-src data: 'self' file:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def page(name: str, data: dict[str, Any], *scripts: str) -> str:
    code = "\n".join((_WEB / f"{script}.js").read_text(encoding="utf-8") for script in ("common", *scripts, name))
    values = json.dumps(data, allow_nan=False).replace("<", "\\u003c")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>LoBoFit {name}</title><style>{(_WEB / "style.css").read_text()}</style></head>
<body><script type="application/json" id="data">{values}</script><script>{code}</script></body></html>
"""


def embedded(folder: Place, path: str | None) -> str | None:
    """A picture as a data address, or nothing if it is gone."""
    try:
        return path and f"data:image/{path[-3:]};base64,{base64.b64encode((folder / path).read()).decode()}"
    except OSError:
        return None
