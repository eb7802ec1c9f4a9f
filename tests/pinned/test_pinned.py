"""Results that must not change unless SOLVER_VERSION does.

With LOBOFIT_EXACT=1 they must have the pinned bytes, which holds on the kind of processor that pinned them.
"""

import os

import numpy as np
import pytest

from lobofit.model.settings import SOLVER_VERSION
from tests.pinned import cases, pins

# Metres, as a mean and at the worst vertex. Another processor rounds differently, and contacts and folds magnify that.
TOLERANCES = dict.fromkeys(cases.FITS, (3e-4, 5e-3)) | dict.fromkeys(cases.DRAPES, (1e-3, 2e-2))


@pytest.mark.parametrize("case", TOLERANCES, ids=lambda case: case.__name__)
def test_the_result_is_the_pinned_one(case, assets, tmp_path):
    pinned = np.load(pins.PINS)
    assert pinned["solver_version"] == SOLVER_VERSION, "run `make repin`"
    vertices = case(cases.Samples(assets, tmp_path))
    distances = np.linalg.norm(vertices - pins.UNIT * pinned[case.__name__], axis=1)
    mean, worst = TOLERANCES[case]
    assert distances.mean() < mean and distances.max() < worst
    if os.environ.get("LOBOFIT_EXACT"):
        assert pins.digest(vertices) == pinned[f"{case.__name__}.sha256"]


def test_repinning_is_refused_until_the_solver_version_has_risen(tmp_path, monkeypatch):
    path = tmp_path / "pins.npz"
    pins.repin(path, lambda case: np.zeros((1, 3)), [cases.rest])
    with pytest.raises(SystemExit, match="Raise SOLVER_VERSION"):
        pins.repin(path, lambda case: np.ones((1, 3)), [cases.rest])
    pins.repin(path, lambda case: np.ones((1, 3)), [cases.rest, cases.hat])
    assert not np.load(path)["rest"].any() and np.load(path)["hat"].all()
    monkeypatch.setattr(pins, "SOLVER_VERSION", SOLVER_VERSION + 1)
    pins.repin(path, lambda case: np.ones((1, 3)), [cases.rest])
    assert np.load(path)["rest"].all()
