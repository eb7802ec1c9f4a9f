"""The fast solver: place, settle the coarse mesh, restore the detail, untangle."""

import numpy as np

from lobofit.arrays import Array, norm
from lobofit.geometry.trims import made_rigid
from lobofit.solvers.contacts import nearest_planes
from lobofit.solvers.fitting import Fitting, springs
from lobofit.solvers.placing import Guess, carry_layer, first_guess, next_guess
from lobofit.solvers.relax import Pulls, prepare, relax
from lobofit.solvers.settle import settle
from lobofit.solvers.untangle import untangle

# The fine stage keeps the coarse shape at lengths above 5 cm, or 1.5 cm where it is propped up.
_KEEP, _KEEP_PROPPED = 1e5, 1.5e7
_SEPARATION, _TIGHTNESS = 3, 6  # times the coarse stage's, since a fine mesh can follow finer shapes


def solve(fitting: Fitting, earlier: Guess | None = None) -> tuple[Array, Guess]:
    """The layer's vertices, and a guess from which to solve the same pair in another pose or frame."""
    layer, source, target = fitting.layer, fitting.design.source, fitting.target
    carried = carry_layer(layer, source, target)
    if earlier is not None:
        guess = next_guess(layer, carried, earlier, target)
    elif fitting.settings.bone_rays:
        guess = first_guess(layer, carried, source, target)
    else:
        guess = Guess(carried.target, 0 * carried.points, 0 * carried.points)
    coarse, propped = settle(fitting, carried, guess, warm=earlier is not None)
    rounds = fitting.settings.fine_rounds
    fine = _refine(fitting, coarse, propped, rounds if earlier is None else min(rounds, 1))
    fine = made_rigid(fine, layer.fine.sheet.vertices, layer.trims)
    return untangle(fitting, fine), guess._replace(start=coarse - carried.points)


def _refine(fitting: Fitting, coarse: Array, propped: Array, rounds: int) -> Array:
    """The source's detail goes back on, and settles against the body."""
    proxy, level, settings = fitting.layer.proxy, fitting.layer.fine, fitting.settings
    cloth, maps = proxy.lift(coarse)
    keep = springs(
        cloth, proxy.blur(np.where(propped, _KEEP_PROPPED, _KEEP)[proxy.owners]).clip(_KEEP) * level.sheet.areas
    )
    precondition = None  # the contacts change too little between rounds to be worth another factor
    for _ in range(rounds):
        holds = fitting.holds(level, cloth, nearest_planes(fitting.target, cloth), _SEPARATION, _TIGHTNESS)
        pulls = Pulls(maps, [keep, *holds.anchors], holds.separation, holds.tightness)
        precondition = precondition or prepare(level, cloth, pulls, settings, fitting.device)
        cloth, before = relax(level, cloth, pulls, settings, settings.fine_steps, fitting.device, precondition), cloth
        if norm(cloth - before).mean() < settings.tolerance:
            break
    return cloth
