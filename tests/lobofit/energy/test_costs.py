import numpy as np
import pytest
import torch

from lobofit.backend.arrays import unit
from lobofit.backend.devices import CPU
from lobofit.backend.tensors import to_device
from lobofit.batch.mesh import ClothMesh
from lobofit.energy import contact, shape
from lobofit.energy.contact import Contacts, Planes
from lobofit.energy.objective import objective
from lobofit.mesh.sheet import Sheet
from lobofit.paper.losses import connection, linear_separation
from lobofit.prepare.level import Level
from lobofit.prepare.ties import vertex_ties
from tests.support import grid, tensor

WEIGHT = 1e3  # lifts the energies well above the sums' fixed point


def every_cost(seed, device=CPU):
    """Two rows, each with a rest shape and targets of its own."""
    rng, (vertices, faces) = np.random.default_rng(seed), grid(4)

    def random(*sizes, scale=1.0):
        return to_device(scale * rng.random(sizes), device)

    rest = to_device(vertices + 0.06 * rng.normal(size=(2, 16, 3)), device)
    mesh = ClothMesh.of(Level(Sheet.of(vertices, faces), vertex_ties(np.zeros((0, 2), int)), np.zeros(16)), device)
    (hinges, triangles, border), root = mesh.rest_shapes(rest), random(2, 16, 3, 3)
    normals = to_device(unit(rng.normal(size=(2, 16, 3))), device)
    planes = Planes(normals, random(2, 16), random(2, 16, scale=WEIGHT))
    places = to_device(np.arange(16) % 2, device), to_device(rng.integers(0, 16, (16, 6)), device)
    contacts = Contacts(*places, random(16, 6) - 0.5, normals[0], random(16), random(16, scale=WEIGHT))
    costs = {
        "bending": shape.bending(hinges, WEIGHT),
        "unsigned_bending": shape.unsigned_bending(hinges, WEIGHT),
        "strain": shape.strain(
            shape.edge_shapes(rest * to_device([0.5, 2, 1], device), mesh.hinges[..., :2]), WEIGHT, (0.75, 1.08)
        ),
        "shear": shape.shear(triangles, WEIGHT),
        "curvature": shape.curvature(border, WEIGHT),
        "detail": shape.least_squares(mesh.laplacian, mesh.laplacian @ rest, planes.weights),
        "separation": contact.separation(planes),
        "tightness": contact.tightness(planes),
        "parting": contact.crossing_penalty(contacts),
        "springs": contact.springs(rest, planes.weights),
        "attachment": contact.attachment(rest, WEIGHT * root @ root.mT),
    }
    return rest, rest + to_device(0.05 * rng.normal(size=rest.shape), device), costs


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", every_cost(0)[2])
def test_gradients_match_finite_differences(device, name, seed):
    _, cloth, costs = every_cost(seed, device)
    evaluate = objective([costs[name]], cloth)
    (value, gradient), steps = evaluate(cloth), 1e-5 * torch.eye(48).to(cloth).view(48, 16, 3)
    slopes = torch.stack([evaluate(cloth + step)[0] - evaluate(cloth - step)[0] for step in steps], 1) / 2e-5
    assert (gradient.flatten(1) - slopes).abs().max() < 1e-6 * WEIGHT and (value > 0).all()


def test_shape_costs_ignore_size_and_only_the_signed_one_sees_a_mirror():
    rest, _, costs = every_cost(0)

    def cost(name, cloth):
        return float(objective([costs[name]], cloth)(cloth)[0].sum()) / WEIGHT

    assert [cost(name, 3 * rest + 1) for name in ("bending", "shear", "curvature")] == pytest.approx([0] * 3, abs=1e-9)
    assert cost("unsigned_bending", -rest) == pytest.approx(0, abs=1e-9) and cost("bending", -rest) > 1


def test_values_worked_by_hand():
    flat = tensor([[[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0.0]]])
    folded, stretched = flat.clone(), flat * tensor([2.0, 1, 1])
    folded[0, 3] = tensor([0, 0, 1.0])
    hinge, triangle = (
        shape.hinge_shapes(flat, tensor([[[0, 1, 2, 3]]])),
        shape.triangle_shapes(flat, tensor([[[0, 1, 2]]])),
    )
    assert objective([shape.bending(hinge, 1)], flat)(folded)[0].item() == pytest.approx(2)
    assert objective([shape.shear(triangle, 1)], flat)(stretched)[0].item() == pytest.approx(0.5 * (5 / 4 - 1))


def test_nan_and_collapse_cost_their_own_row_dearly():
    rest, _, costs = every_cost(0)
    evaluate = objective([costs["shear"], costs["bending"]], rest)
    for bad in (rest[0] * np.nan, rest[0] * tensor([1.0, 0, 0])):
        value, gradient = evaluate(torch.stack([bad, rest[1]]))
        assert value[0] > 1e6 and value[1] == pytest.approx(0, abs=1e-6) and gradient.isfinite().all()


def test_the_papers_own_losses_match_finite_differences():
    rest, cloth, costs = every_cost(0)
    planes, points = Planes(*(part[0] for part in costs["separation"].data[:3])), cloth[0].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: linear_separation(x, planes), points)
    assert torch.autograd.gradcheck(lambda x: connection(x, rest[0], planes.offsets, 2.0), points)
