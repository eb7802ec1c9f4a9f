"""What the solver is told about particular kinds of garment. To add one, write a `Prior` and list it here."""

from lobofit.batch.problem import Problem
from lobofit.fit.prior import Prior
from lobofit.priors.armour import Armour
from lobofit.priors.cuffs import Cuffs
from lobofit.priors.gloves import Gloves
from lobofit.priors.hats import Hats
from lobofit.priors.hems import Hems
from lobofit.priors.hollows import Hollows
from lobofit.priors.shoes import Shoes
from lobofit.priors.trains import Trains
from lobofit.priors.trims import Trims

PRIORS: list[type[Prior]] = [
    Cuffs,
    Gloves,
    Hems,
    Trains,
    Armour,
    Hats,
    Shoes,
    Hollows,
    Trims,
]  # in the order in which they act


def priors_for(problem: Problem) -> list[Prior]:
    return [prior(problem) for prior in PRIORS if prior.applies(problem)]
