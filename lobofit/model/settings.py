"""Every setting that a user can give a refit: one line each, with its origin, default, unit and meaning.

The lines read as those of `lobofit.constants` do. Lengths are metres in standard space, where every body has a human's
size. A unit of "1" is a pure number, and a switch or a name has none.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from lobofit.constants import published, tuned

SOLVER_VERSION = 9  # raise it whenever the same input and settings would give another result
SOLVERS = ("fast", "paper")
FIT_REGIONS = ("waist", "upper-trunk", "upper-trunk+waist", "all", "none")
FIT_EXCEPT = "except:"  # before a file that lists the vertices outside the region
INDEX_SUFFIXES = (".txt", ".csv", ".json")  # a name that ends so is meant as a file of indices, not as a part
RESULT_FORMATS = ("obj", "ply", "npz", "glb", "usd", "usda", "usdc", "abc")
_PAPER = "Zhang et al., LoBoFit, SIGGRAPH 2026"
_RELEASE = "The authors' code, MengZephyr/LoBoFit"


@dataclass(frozen=True)
class FastSettings:
    """The fast solver's weights, distances and schedule, tuned on the benchmark.

    A weight's unit makes its energy a pure number. All but `curvature`, a sum over border vertices, weigh an integral
    over the cloth or its borders, so they hold for any mesh: 1/m⁴ is a stiffness for each unit of area, on a squared
    distance. The formulas are in `lobofit.energy`. Each round finds contacts once, and then takes steps of L-BFGS.
    """

    bending: float = tuned(1.65, "1", "Weight on changes of signed dihedral angles: keeps wrinkles")
    laplacian: float = tuned(0.045, "1", "Weight on changes of Laplacian coordinates: keeps stretch even")
    shear: float = tuned(100.0, "1/m²", "Weight on conformal distortion: keeps triangles' angles, at any size")
    curvature: float = tuned(0.1, "1", "Weight on changes of the cosine of a border's turn at each vertex")
    outline: float = tuned(60.0, "1/m", "Weight on border edges' directions relative to the bones: keeps hems level")
    ties: float = tuned(4e6, "1/m⁴", "Stiffness of the offsets between close sheets of a layer: folds, linings, seams")
    connection: float = tuned(2e7, "1/m⁴", "Stiffness that holds a layer to its place on a close layer under it")
    attachment: float = tuned(1.9e5, "1/m⁴", "Stiffness along the bones, towards where they carried the coarse mesh")
    drift: float = tuned(2e3, "1/m⁴", "Stiffness in every direction, towards the coarse mesh's initial placement")
    separation: float = tuned(3e7, "1/m⁴", "Stiffness against coming within `margin` of the skin or an inner layer")
    tightness: float = tuned(2.3e7, "1/m⁴", "Stiffness that holds the fit region at its source's gap from the skin")
    ease: float = tuned(3e5, "1/m⁴", "Stiffness against loose cloth coming nearer the skin than on its source")
    margin: float = tuned(0.004, "m", "Gap to keep from the skin or an inner layer, or the source's gap if less")
    thickness: float = tuned(0.001, "m", "Gap that untangling opens between crossing faces. Half is the least margin.")
    tolerance: float = tuned(2e-4, "m", "Mean move in a round below which a stage ends, once contact has full weight")
    bone_rays: bool = tuned(True, "", "Whether buried cloth first flows out of the body, away from the bones")
    coarse_rounds: int = tuned(10, "rounds", "Most rounds on the coarse mesh. Contact's weight doubles up to its full.")
    coarse_steps: int = tuned(16, "steps", "L-BFGS steps in each coarse round")
    frame_rounds: int = tuned(3, "rounds", "Coarse rounds from a warm start, with no deep tangles: a pose or a frame")
    fine_rounds: int = tuned(2, "rounds", "Most rounds on the full mesh. A warm start gets at most one.")
    fine_steps: int = tuned(18, "steps", "L-BFGS steps in each fine round")
    untangle_rounds: int = tuned(30, "rounds", "Most rounds of finding crossings and pushing them apart")
    untangle_steps: int = tuned(15, "steps", "L-BFGS steps in each round of untangling")


@dataclass(frozen=True)
class PaperSettings:
    """The published solver's weights and schedule, with the paper's symbols. AdamW minimises

        λ (L_sep + μt L_tight + μc L_connect) + μl L_lap + L_bend + L_curv + L_Δz + μw L_Δw

    over residuals of bone-local coordinates and of blend weights. The weights are pure numbers, for lengths in metres.
    Those that the paper does not write are 1, and serve its ablations. `docs/method.md` lists our departures from it.
    """

    contact: float = published(10.0, "1", "λ: factor on separation, tightness and connection", _PAPER)
    separation: float = published(1.0, "1", "Weight of L_sep, on cloth within `margin` of the skin", _PAPER)
    tightness: float = published(10.0, "1", "μt: weight on changes of the fit region's gap to the skin", _PAPER)
    connection: float = published(100.0, "1", "μc: weight on changes of distance between stitched layers", _PAPER)
    laplacian: float = published(0.5, "1", "μl: weight on changes of Laplacian coordinates", _PAPER)
    bending: float = published(1.0, "1", "Weight of L_bend, on changes of unsigned dihedral angles", _PAPER)
    curvature: float = published(1.0, "1", "Weight of L_curv, on changes of the borders' turns", _PAPER)
    attachment: float = published(1.0, "1", "Weight of L_Δz, on sliding along the bones", _PAPER)
    weight_change: float = published(0.01, "1", "μw: weight on the squared residuals of blend weights", _PAPER)
    weight_range: float = published(0.1, "1", "Gamma: bound on a blend weight's residual", _PAPER)
    margin: float = published(0.008, "m", "ε: gap to the skin below which separation acts", _RELEASE)
    last_margin: float = published(0.003, "m", "Gap to which a last step pushes cloth out, or 0 for none", _RELEASE)
    stitch: float = tuned(0.003, "m", "Gap on the source below which two layers are connected. The paper gives none.")
    squared_separation: bool = published(False, "", "Whether L_sep is squared, as the paper prints it", _RELEASE)
    normalise_laplacian: bool = published(True, "", "Whether L_lap ignores the garment's overall scale", _PAPER)
    bone_local: bool = published(True, "", "Whether residuals are in the bones' frames, or else global", _PAPER)
    bone_rays: bool = published(True, "", "Whether first contacts are by rays from the bones, or nearest", _PAPER)
    coarse_steps: int = published(6000, "steps", "AdamW steps on the coarse mesh, or 0 for no coarse stage", _PAPER)
    fine_steps: int = published(4000, "steps", "AdamW steps on the full mesh", _PAPER)
    refresh: int = published(2000, "steps", "Interval at which contacts are found again", _PAPER)
    coarse_rate: float = published(5e-3, "1", "Learning rate of the first stage, even with no coarse one", _PAPER)
    fine_rate: float = published(1e-3, "1", "Learning rate on the full mesh, after a coarse stage", _PAPER)


@dataclass(frozen=True)
class Settings:
    """Which solver runs, where, and on how coarse a mesh. `fast` and `paper` each affect only their own solver."""

    solver: str = "fast"  # ours, or "paper" for the published method
    device: str = "auto"  # "cpu", "cuda", "cuda:N", or whichever is faster: CUDA for several refits, the CPU for one
    spacing: float = tuned(0.018, "m", "Distance between the coarse mesh's vertices, in both solvers and in draping")
    fast: FastSettings = field(default_factory=FastSettings)
    paper: PaperSettings = field(default_factory=PaperSettings)
    wrinkles: bool = field(default=True, kw_only=True)  # whether draped cloth buckles, where its mesh is fine enough

    def faults(self) -> Iterator[str]:
        """Each value that is out of range, as `key: cause`. `refit` and the config's loader refuse these."""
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
    """The dotted key and value of each number and switch, without the fields that a subclass of Settings adds."""
    for entry in fields(Settings if isinstance(settings, Settings) else settings):
        value = getattr(settings, entry.name)
        if is_dataclass(value):
            yield from _numbers(value, f"{entry.name}.")
        elif not isinstance(value, str):
            yield prefix + entry.name, value
