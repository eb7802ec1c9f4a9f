"""The modules that held public names in earlier releases can still be imported, and unpickled from."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "lobofit.draping": "lobofit.api",
    "lobofit.skinning": "lobofit.api",
    "lobofit.outfit": "lobofit.model.result",
    "lobofit.settings": "lobofit.model.settings",
    "lobofit.garment": "lobofit.model.garment",
    "lobofit.rig.avatar": "lobofit.model.avatar",
    "lobofit.rig.motion": "lobofit.model.motion",
    "lobofit.formats": "lobofit.io",
    "lobofit.formats.avatars": "lobofit.io.avatars",
    "lobofit.formats.garments": "lobofit.io.garments",
    "lobofit.formats.results": "lobofit.io.results",
    "lobofit.formats.model": "lobofit.model.scene",
    "lobofit.geometry": "lobofit.mesh",
    "lobofit.geometry.space": "lobofit.model.space",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(import_module(MOVED[module.__name__]))
        vars(module).update({name: value for name, value in home.items() if not name.startswith("_")})


sys.meta_path.append(_Finder())
