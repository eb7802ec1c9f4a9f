"""Garments that are closed by lids through the body."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import Garment, Settings, drape, fit_weights, load_garment, refit, refit_layers, save_garment
from lobofit.mesh.extension import Extension
from lobofit.mesh.repair import outward_faces, working_copy
from lobofit.mesh.topology import vertex_normals
from lobofit.prepare.body import body_of
from lobofit.prepare.sewing import GarmentOnSource
from lobofit.prepare.sunk import find_sunk
from lobofit.prepare.weights import cloth_weights
from lobofit.samples.accessories import miniskirt, with_lid
from tests.lobofit.test_drape import leaning
from tests.support import grid, mean_distance
from tests.wardrobe import share

ROUGH = Settings(device="cpu", spacing=0.03)


@pytest.fixture(scope="module")
def closed(skirt):
    return with_lid(skirt)


def rim_of(closed):
    return np.unique(closed.faces[closed.faces[:, 2] == len(closed.vertices) - 1, :2])


def dome(closed, vertices):
    return vertices[-1] - vertices[rim_of(closed)].mean(0)


def sunk_in(garment, avatar):
    body = body_of(avatar)
    return find_sunk(body.standard(garment.vertices), garment.faces, body)


def test_a_lid_changes_nothing_else_and_has_a_column_of_its_own(skirt, closed, model, stout, fitted_skirt):
    result = refit(closed, model, stout)
    assert mean_distance(result.vertices[:-1], fitted_skirt.vertices) < 1e-6
    assert result.metrics.clean and not len(result.crossed) and fitted_skirt.metrics.sunk_ratio == 0
    assert result.metrics.sunk_ratio == pytest.approx(1 - len(skirt.faces) / len(closed.faces))
    assert np.linalg.norm(dome(closed, result.vertices) - [0, 0.02, 0]) < 0.012


def test_a_short_skirt_that_is_mostly_lid_loads_where_it_is(model, tmp_path):
    closed = with_lid(miniskirt(0.02, 0.12), -0.05)
    save_garment(tmp_path / "closed.obj", closed, closed.vertices, model)
    assert mean_distance(load_garment(tmp_path / "closed.obj", model).vertices, closed.vertices) < 1e-5


def test_a_lid_turns_with_its_rim_in_a_drape(closed, model):
    body, move = leaning(model, 40)
    result = drape(closed, model, model, body, settings=ROUGH)
    assert result.metrics.clean
    assert np.linalg.norm(dome(closed, result.vertices) - move.rotation @ [0, 0.02, 0]) < 0.006


def test_a_lid_does_not_lift_the_layer_over_it_or_count_against_it(skirt, sweater, closed, model, tall):
    plain, lidded = (refit_layers([inner, sweater], model, tall, settings=ROUGH)[1] for inner in (skirt, closed))
    assert lidded.metrics.clean and mean_distance(plain.vertices, lidded.vertices) < 1e-6


def test_a_lid_is_skinned_as_its_rim_is(closed, model, monkeypatch):
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.POSES", 6)
    monkeypatch.setattr("lobofit.constants.cloth.WeightFitting.DRAPED_POSES", 1)
    transferred = cloth_weights(closed.vertices, closed.faces, body_of(model))
    (fitted,) = fit_weights([closed], [closed.vertices], model, settings=ROUGH)
    for weights in (transferred, fitted):
        assert np.abs(weights[-1] - weights[rim_of(closed)].mean(0)).max() < 0.1
        assert np.allclose(weights.sum(1), 1)
    assert (fitted > 0).sum(1).max() <= 4


def test_cloth_that_the_body_only_pokes_through_is_not_sunk(skirt, model):
    hip = skirt.vertices[np.argmax(skirt.vertices[:, 0] - 3 * np.abs(skirt.vertices[:, 1] - 1))]
    dent = np.exp(-((skirt.vertices - hip) ** 2).sum(1, keepdims=True) / 0.06**2) * [0.045, 0, 0]
    dented = Garment(skirt.vertices - dent, skirt.faces)
    body = body_of(model)
    assert body.solid.signed_distances(body.standard(dented.vertices))[0].min() < -0.015
    assert not sunk_in(dented, model).any()
    under_the_skin = Garment(model.vertices - 0.003 * vertex_normals(model.vertices, model.faces), model.faces)
    assert not sunk_in(under_the_skin, model).any()


def test_a_flange_with_a_hole_for_the_body_is_not_sunk(skirt, model):
    flat = with_lid(skirt, 0)
    rim = flat.faces[len(skirt.faces) :, :2]
    inner = len(skirt.vertices) + rim
    vertices = np.vstack([skirt.vertices, 0.4 * skirt.vertices + 0.6 * flat.vertices[-1]])
    ring = np.vstack([np.column_stack([rim, inner[:, 1]]), np.column_stack([rim[:, 0], inner[:, ::-1]])])
    assert sunk_in(flat, model).sum() == len(rim)
    assert not sunk_in(Garment(vertices, np.vstack([skirt.faces, ring])), model).any()


def test_a_lid_is_not_taken_for_missing_skin(skirt, model):
    handless = replace(
        model, faces=model.faces[share(model, "Hand", "Finger", "Toe", "Head")[model.faces].max(1) < 0.5]
    )
    source = body_of(handless)
    assert GarmentOnSource.of(with_lid(skirt, 0), source).source is source


def test_the_wall_between_two_closed_parts_of_a_body_is_not_skin():
    vertices = np.array([[1.0, 0, 0], [-1, 0, 1], [-1, 0, -1], [0, 1, 0], [0, -1, 0]])
    upper = [[0, 2, 3], [2, 1, 3], [1, 0, 3], [0, 1, 2]]
    lower = [[2, 0, 4], [1, 2, 4], [0, 1, 4], [2, 1, 0]]
    faces = outward_faces(vertices, np.array(upper + lower))
    assert len(faces) == 6 and (faces.max(1) > 2).all()
    two_sided = np.array(upper[:3] + lower[:3] + [upper[0][::-1]])
    assert len(outward_faces(vertices, two_sided)) == 6


@pytest.mark.parametrize("seed", range(5))
def test_followers_stay_among_the_values_of_what_they_follow(seed):
    rng = np.random.default_rng(seed)
    points, faces = grid(7)
    points = np.vstack([points @ Rotation.random(random_state=seed).as_matrix(), [[3, 3, 3]]])
    copy = working_copy(points, faces[rng.random(len(faces)) < 0.3])
    extension = Extension.of(copy, points, faces)
    values = rng.random((len(copy.vertices), 2))
    extended = extension(values)
    assert len(extension.followers) > 1 and np.array_equal(extended[copy.originals], values)
    assert (extended >= values.min(0) - 1e-9).all() and (extended <= values.max(0) + 1e-9).all()
    assert np.allclose(extension(np.ones_like(values)), 1)
