"""Every setting of a refit. Lengths are metres on a body of human size; other bodies are scaled to that."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

SOLVER_VERSION = 7  # raise it whenever the same input and settings would give another result
SOLVERS = ("fast", "paper")
FIT_REGIONS = ("waist", "upper-trunk", "upper-trunk+waist", "all", "none")
FIT_EXCEPT = "except:"  # before a file that lists the vertices outside the region
INDEX_SUFFIXES = (".txt", ".csv", ".json")  # a name that ends so is meant as a file of indices, not as a part
RESULT_FORMATS = ("obj", "ply", "npz", "glb", "usd", "usda", "usdc")


@dataclass(frozen=True)
class FastSettings:
    """Weights are of integrals over the cloth, so they hold for any mesh."""

    bending: float = 1.65
    laplacian: float = 0.045
    shear: float = 100.0
    curvature: float = 0.1
    outline: float = 60.0
    ties: float = 4e6
    connection: float = 2e7
    attachment: float = 1.9e5
    drift: float = 2e3
    separation: float = 3e7
    tightness: float = 2.3e7
    ease: float = 3e5
    margin: float = 0.004
    thickness: float = 0.001
    tolerance: float = 2e-4
    bone_rays: bool = True
    coarse_rounds: int = 10
    coarse_steps: int = 16
    frame_rounds: int = 3
    fine_rounds: int = 2
    fine_steps: int = 18
    untangle_rounds: int = 30
    untangle_steps: int = 15


@dataclass(frozen=True)
class PaperSettings:
    """The published values."""

    contact: float = 10.0
    separation: float = 1.0
    tightness: float = 10.0
    connection: float = 100.0
    laplacian: float = 0.5
    bending: float = 1.0
    curvature: float = 1.0
    attachment: float = 1.0
    weight_change: float = 0.01
    weight_range: float = 0.1
    margin: float = 0.008
    last_margin: float = 0.003
    stitch: float = 0.003  # layers nearer than this are connected
    squared_separation: bool = False
    normalise_laplacian: bool = True
    bone_local: bool = True
    bone_rays: bool = True
    coarse_steps: int = 6000
    fine_steps: int = 4000
    refresh: int = 2000
    coarse_rate: float = 5e-3
    fine_rate: float = 1e-3


@dataclass(frozen=True)
class Settings:
    solver: str = "fast"
    device: str = "auto"  # whichever is faster: CUDA for several refits, and the CPU for one
    spacing: float = 0.018  # between the coarse mesh's vertices
    fast: FastSettings = field(default_factory=FastSettings)
    paper: PaperSettings = field(default_factory=PaperSettings)

    def faults(self) -> Iterator[str]:
        """What is wrong with the values, each by its key."""
        if self.solver not in SOLVERS:
            yield f"solver: {self.solver!r} is not one of {', '.join(SOLVERS)}"
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", self.device):
            yield f"device: {self.device!r} is not auto, cpu, cuda or cuda:N"
        if not 0.002 <= self.spacing <= 0.1:
            yield f"spacing: {self.spacing} is not between 0.002 and 0.1 metres"
        for key, value in _numbers(self):
            positive = key in ("paper.refresh", "fast.drift")
            if not math.isfinite(value) or value < 0 or (positive and value == 0):
                yield f"{key}: {value} must be {'above zero' if positive else 'zero or more'}"


def _numbers(settings: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in (
        (entry.name, getattr(settings, entry.name))
        for entry in fields(Settings if isinstance(settings, Settings) else settings)
    ):
        if is_dataclass(value):
            yield from _numbers(value, f"{name}.")
        elif not isinstance(value, str):
            yield prefix + name, value
