"""A pose's area and wrinkling, against shapes for which they are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lobofit
from lobofit import Garment, Settings
from lobofit.batch.fit import Fit
from lobofit.metrics.shape import strains
from manifests.schema import SHAPE_ERRORS
from tests.support import grid, problem_for


def test_a_rolled_sheet_keeps_its_area_and_a_shrunk_one_stays_flat(model):
    points, faces = grid(41, 0.2)
    problem = problem_for([Garment(points + np.array([-0.1, 1.1, 0.16]), faces)], model, [model] * 2)
    flat = Fit(problem.source, problem.targets, Settings(), problem.outfit, np.zeros((2, 1)))
    x, y, z = (problem.outfit[0] - problem.outfit[0].mean(0)).T
    radius = 0.1
    rolled = torch.stack([(radius + z) * (x / radius).sin(), y, (radius + z) * (x / radius).cos()], 1)
    posed = replace(flat, positions=torch.stack([rolled, 0.9 * problem.outfit[0]]))
    found = strains(posed, 0, flat)
    assert found["area_ratio"].tolist() == pytest.approx([1, 0.81], abs=1e-3)
    curvature = 1 / (radius * float(problem.bodies.sizes[0]))
    assert found["wrinkling"].tolist() == pytest.approx([curvature, 0], rel=0.05, abs=1e-6)
    alone = strains(posed.subset([0]), 0, flat.subset([0]))
    assert all(alone[name][0] == values[0] for name, values in found.items())


def test_a_drape_has_its_rest_fits_errors(assets, skirt, model, stout):
    choices = {"cycle": True, "settings": Settings(device="cpu", spacing=0.03)}
    striding = lobofit.pose(stout, lobofit.load_motion(assets / "poses.glb"), 0)
    at_rest = lobofit.refit(skirt, model, stout, **choices).metrics
    draped = lobofit.drape(skirt, model, stout, striding, **choices).metrics
    assert all(getattr(draped, name) == getattr(at_rest, name) > 0 for name in SHAPE_ERRORS)
    assert draped.wrinkling > 0 and at_rest.wrinkling is None
