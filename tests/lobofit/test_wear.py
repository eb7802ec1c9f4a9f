"""The metrics of usability, on results whose faults are made by hand."""

from dataclasses import asdict

import numpy as np
import pytest

from lobofit import Garment, refit
from lobofit.collision.crossings import FaceTree
from lobofit.collision.rays import first_hits
from lobofit.collision.surface import Surface
from lobofit.mesh.topology import vertex_normals
from lobofit.metrics.intersections import inside_body
from lobofit.samples.accessories import offset_surface
from tests.support import evaluated, problem_for, tensor
from tests.wardrobe import share


def measured(garment, model, change):
    """The figures and faults, on its own source, of a garment whose working copy is changed."""
    problem = problem_for([garment], model, [model])
    cloth = change(problem.outfit[0].numpy().copy())
    (result,) = evaluated(problem, tensor(cloth[None]))
    return asdict(result.metrics), result.faults, cloth[problem.source.garment.copy.index]


def test_standoff_is_how_far_the_close_cloth_has_left_the_skin(skirt, model):
    def pulled(cloth):
        return cloth + np.outer((cloth[:, 2] > 0.06) & (np.abs(cloth[:, 0]) < 0.05), [0, 0, 0.07])

    figures, faults, cloth = measured(skirt, model, pulled)
    assert figures["standoff"] == pytest.approx(0.07, abs=0.005) and figures["swallowed"] == figures["seam_gap"] == 0
    assert len(faults["standoff"]) and (cloth[faults["standoff"], 2] > 0.13).all()


def test_swallowed_is_the_share_of_the_hands_or_feet_that_cloth_has_come_over(model):
    sock = offset_surface(model, (model.vertices[:, 1] < 0.2) & (model.vertices[:, 0] > 0), 0.005)
    assert share(model, "LeftFoot", "LeftToe").any()
    problem = problem_for([sock], model, [model])
    off = problem.source.moved_onto(problem.bodies, problem.outfit + tensor([0.5, 0.0, 0.0]), problem.source.points)
    (result,) = evaluated(problem, problem.outfit, off)
    assert result.metrics.swallowed == pytest.approx(0.5, abs=0.05) and len(result.faults["swallowed"])


def in_halves(skirt):
    """Two panels, whose unsewn seams are a millimetre wide."""
    left = skirt.vertices[skirt.faces, 0].mean(1) > 0
    vertices = np.vstack([skirt.vertices + np.array([5e-4, 0, 0]), skirt.vertices - [5e-4, 0, 0]])
    used, faces = np.unique(skirt.faces + len(skirt.vertices) * ~left[:, None], return_inverse=True)
    return Garment(vertices[used], faces.reshape(-1, 3)), used < len(skirt.vertices)


def test_seam_gap_is_how_far_a_seam_has_opened(skirt, model):
    halves, left = in_halves(skirt)
    figures, faults, _ = measured(halves, model, lambda cloth: cloth + np.outer(left, [0.01, 0, 0]))
    assert figures["seam_gap"] == pytest.approx(0.01, abs=5e-4)
    assert faults["seam_gap"].any() and np.abs(halves.vertices[faults["seam_gap"][0], 0]).max() < 0.06


def test_unsewn_seams_stay_shut_on_a_stout_body(skirt, model, stout):
    assert refit(in_halves(skirt)[0], model, stout).metrics.seam_gap < 0.002


def test_rays_meet_the_faces_that_libigl_finds(sweater, device):
    rng = np.random.default_rng(0)
    origins = sweater.vertices + 0.03 * rng.normal(size=sweater.vertices.shape)
    ways = vertex_normals(sweater.vertices, sweater.faces) * rng.choice([-1, 1], (len(origins), 1))
    cloth, faces, *rays = (
        tensor(x).to(device) for x in (sweater.vertices[None], sweater.faces, origins[None], 0.05 * ways[None])
    )
    hits = first_hits(FaceTree(cloth, faces), *rays, faces[:, 0] >= 0)[0].cpu().numpy()
    assert (hits >= 0).any() and (
        hits == Surface(sweater.vertices, sweater.faces).cast(origins, ways, 0.05).faces
    ).all()


def test_a_vertex_is_inside_only_if_its_faces_cross_the_skin_to_leave():
    faces, behind = tensor([[0, 1, 2], [3, 4, 5], [6, 7, 8]]), tensor([[True, False, False] * 2 + [True] * 3])
    assert inside_body(behind, faces, tensor([[True, False, False]]))[0].nonzero()[:, 0].tolist() == [0, 6, 7, 8]
