"""The interface through which knowledge of one kind of garment enters the solver."""

from collections.abc import Sequence
from enum import Enum, auto

from torch import Tensor

from lobofit.batch.problem import Problem
from lobofit.batch.skin import Skin
from lobofit.energy.objective import Cost
from lobofit.fit.lobomap import Binding, Transferred


class Stage(Enum):
    """A stage after which priors may project the cloth."""

    INITIAL = auto()  # the coarse mesh's first guess
    FINE = auto()  # the fine mesh, solved or restored after a drape
    UNTANGLED = auto()


class Prior:
    """One is made for each problem that it `applies` to. A subclass overrides only the steps that it needs."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @staticmethod
    def applies(problem: Problem) -> bool:
        return True

    def bind(self, binding: Binding) -> Binding:
        """Change the skin weights or the bones that transfer the coarse mesh."""
        return binding

    def place(self, transferred: Transferred) -> Transferred:
        """Put some of the transferred vertices straight into their final place."""
        return transferred

    def costs(self, x: Tensor, skin: Skin, stiffness: float) -> list[Cost]:
        """More energies for the coarse round that starts at (B, C, 3) positions, with this contact stiffness."""
        return []

    def project(self, x: Tensor, after: Stage) -> Tensor:
        """Enforce a constraint on a stage's result."""
        return x


def project(priors: Sequence[Prior], x: Tensor, after: Stage) -> Tensor:
    for prior in priors:
        x = prior.project(x, after)
    return x
