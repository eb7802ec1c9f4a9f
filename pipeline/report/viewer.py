"""The 3D view's library: vtk.js, with the Vue that its components need, from Kitware's own Python packages."""

import base64
import zlib
from functools import cache
from importlib.metadata import distribution
from pathlib import Path

_SCRIPTS = {
    "trame-client": "trame_client/module/vue3-www/vue.global.js",
    "trame-vtk": "trame_vtk/modules/common/serve/trame-vtk.js",
}


def deflated(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 4)).decode()


@cache
def library() -> dict[str, str]:
    """Its code, which a page unpacks when the view is first opened, and the licences that must go with it."""
    packages = {name: distribution(name) for name in _SCRIPTS}
    code = b";\n".join(Path(str(packages[name].locate_file(path))).read_bytes() for name, path in _SCRIPTS.items())
    licences = [
        f"{name} {package.version}\n\n{file.read_text(encoding='utf-8')}"
        for name, package in packages.items()
        for file in package.files or ()
        if file.name.startswith("LICENSE")
    ]
    vue = code[: code.find(b"*/")].decode().strip("/*\n").replace("* ", "")  # its notice is its first comment
    return {"code": deflated(code), "licences": "\n\n".join([*licences, vue])}
