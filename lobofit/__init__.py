"""LoBoFit: fit a garment made for one rigged avatar to another.

`lobofit.method` shows how. Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lobofit import moved  # noqa: F401

if TYPE_CHECKING:
    from lobofit.api import (
        clear_limbs,
        drape,
        drape_layers,
        fit_weights,
        match_pose,
        pose,
        pose_in_clip,
        refit,
        refit_layers,
        refit_many,
        simulate,
        simulate_layers,
    )
    from lobofit.errors import InputError
    from lobofit.io.alterations import alter
    from lobofit.io.animated import load_animated_avatar
    from lobofit.io.avatars import load_avatar, load_motion, make_avatar
    from lobofit.io.colliders import with_collider
    from lobofit.io.dressed import save_dressed
    from lobofit.io.garments import load_garment
    from lobofit.io.results import LossWarning, save_garment
    from lobofit.io.subdivision import subdivide_layers
    from lobofit.model.avatar import Avatar
    from lobofit.model.fabric import Fabric
    from lobofit.model.garment import Garment
    from lobofit.model.result import Metrics, Result
    from lobofit.model.settings import FastSettings, PaperSettings, Settings
    from lobofit.rig.animated import AnimatedAvatar

__version__ = "0.1.0"
__all__ = [
    "AnimatedAvatar",
    "Avatar",
    "Fabric",
    "FastSettings",
    "Garment",
    "InputError",
    "LossWarning",
    "Metrics",
    "PaperSettings",
    "Result",
    "Settings",
    "alter",
    "clear_limbs",
    "drape",
    "drape_layers",
    "fit_weights",
    "load_animated_avatar",
    "load_avatar",
    "load_garment",
    "load_motion",
    "make_avatar",
    "match_pose",
    "pose",
    "pose_in_clip",
    "refit",
    "refit_layers",
    "refit_many",
    "save_dressed",
    "save_garment",
    "simulate",
    "simulate_layers",
    "subdivide_layers",
    "with_collider",
]
_HOMES = (
    "errors",
    "model.settings",
    "model.fabric",
    "model.garment",
    "model.result",
    "io.alterations",
    "io.subdivision",
    "io.avatars",
    "io.animated",
    "io.colliders",
    "io.garments",
    "io.results",
    "io.dressed",
    "api",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"lobofit.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'lobofit' has no attribute {name!r}")
