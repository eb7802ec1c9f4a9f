import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lobofit.backend import devices
from lobofit.backend.tensors import to_device, to_host
from lobofit.constants.numerics import Lbfgs, Substructuring
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.optim.lbfgs import History, minimise
from lobofit.optim.linear import per_row_solve, shared_solve
from tests.support import grid, tensor


@pytest.fixture(params=["host", "gpu"])
def version(request, monkeypatch):
    if request.param == "gpu":
        monkeypatch.setattr(devices, "on_host", lambda device: False)


@pytest.mark.parametrize("dense", [6000, 300, 40], ids=["dense", "one cut", "nested"])
def test_a_shared_solve_is_exact_and_the_same_in_any_batch(device, version, dense, monkeypatch):
    monkeypatch.setattr(Substructuring, "MAX_DENSE", dense)
    monkeypatch.setattr(Substructuring, "MAX_DOMAIN", 30)
    vertices, faces = grid(17)
    sheet = Sheet.of(np.vstack([vertices, vertices + 2]), np.vstack([faces, faces + len(vertices)]))
    matrix, right = sheet.screened(0.3), np.random.default_rng(0).normal(size=(70, len(sheet), 3))
    solve = shared_solve(matrix, sheet.vertices, device)
    solved = to_host(solve(to_device(right, device)))
    assert np.abs(np.array([matrix @ row for row in solved]) - right).max() < 1e-9
    assert (to_host(solve(to_device(right[66:67], device))) == solved[66]).all()


def test_the_per_row_solve_holds_what_is_not_free(device, version):
    rng, laplacian = np.random.default_rng(0), Sheet.of(*grid(9)).laplacian
    diagonal, right = 0.01 + rng.random((3, 81)), rng.normal(size=(3, 81, 4))
    free = rng.random((3, 81)) < [[1], [0.6], [0]]
    solve = per_row_solve(Sparse.of(laplacian, device), to_device(diagonal, device), to_device(free, device), 1e-10)
    solved = to_host(solve(to_device(right, device)))
    for row, some in enumerate(map(np.flatnonzero, free[:2])):
        own = (laplacian + sparse.diags_array(diagonal[row]))[some][:, some]
        assert solved[row, some] == pytest.approx(spsolve(own.tocsc(), right[row, some]), abs=1e-7)
    assert not solved[~free].any()


def bowls(rng, rows):
    stiffness, least = tensor(0.2 + rng.random((rows, 10, 3))), tensor(rng.normal(size=(rows, 10, 3)))
    return lambda x: ((stiffness * (x - least) ** 2).sum((1, 2)) / 2, stiffness * (x - least)), least


def test_lbfgs_takes_the_two_loop_recursions_steps():
    rng = np.random.default_rng(0)
    (objective, _), scales, steps = bowls(rng, 1), tensor(0.5 + 0.5 * rng.random((10, 3))), Lbfgs.HISTORY + 3
    x, pairs = torch.zeros(1, 10, 3).double(), []
    for _ in range(steps):
        gradient = q = objective(x)[1]
        alphas = []
        for s, y in reversed(pairs[-Lbfgs.HISTORY :]):
            alphas.append((s * q).sum() / (s * y).sum())
            q = q - alphas[-1] * y
        direction = (
            scales * q * ((pairs[-1][0] * pairs[-1][1]).sum() / (scales * pairs[-1][1] ** 2).sum() if pairs else 1)
        )
        for (s, y), alpha in zip(pairs[-Lbfgs.HISTORY :], reversed(alphas), strict=True):
            direction = direction + s * (alpha - (y * direction).sum() / (s * y).sum())
        x = x - direction
        pairs.append((-direction, objective(x)[1] - gradient))
    assert (minimise(objective, History(lambda g: scales * g, x), 0 * x, steps, 100) - x).abs().max() < 1e-12


def test_lbfgs_solves_each_row_alone_within_its_stride():
    objective, least = bowls(np.random.default_rng(1), 3)
    start = torch.zeros_like(least)
    start[1] = np.nan
    assert minimise(objective, History(lambda g: 50 * g, start), start, 3, 0.1)[::2].abs().max() <= 0.3 + 1e-12
    assert (minimise(objective, History(lambda g: 50 * g, start), start, 60, 0.5) - least)[::2].abs().max() < 1e-6


def test_lbfgs_reads_nothing_back():
    objective, least = bowls(np.random.default_rng(1), 2)
    with torch.profiler.profile() as profile:
        minimise(objective, History(lambda g: g / 2, least), 0 * least, 8, 1)
    names = {event.key for event in profile.key_averages()}
    assert "aten::where" in names and not names & {"aten::item", "aten::nonzero"}
