"""Crossings are judged by where they are, layers are sewn only at seams, and a garment that slides is caught."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from lobofit import Garment, Settings, drape, method, refit, refit_layers
from lobofit.batch.fit import Fit
from lobofit.collision.exact import crossings
from lobofit.prepare.body import body_of
from lobofit.prepare.sewing import GarmentOnSource, find_garments
from lobofit.samples.accessories import with_pocket
from pipeline.config.schema import Limits
from pipeline.worker.verdict import reasons
from tests.lobofit.test_drape import in_pose, part_of
from tests.support import evaluated, frill, problem_for, tensor
from tests.wardrobe import share

ROUGH = Settings(device="cpu", spacing=0.03)


@pytest.fixture(scope="module")
def pocketed(skirt):
    return with_pocket(skirt)


def moved(garment, model, vertices):
    """The garment's result on its own source, with its vertices put elsewhere."""
    problem = problem_for([garment], model, [model])
    prepared = problem.source.garment
    return evaluated(problem, tensor(prepared.source.standard(vertices)[prepared.copy.originals][None]))[0]


def test_a_sources_own_crossings_are_kept_and_not_marked(pocketed, model, stout):
    result = refit(pocketed, model, stout, settings=ROUGH)
    metrics = result.metrics
    assert 0 < metrics.self_intersection_ratio <= metrics.source_self_intersection_ratio
    assert metrics.new_intersection_ratio == 0 and metrics.clean and not len(result.crossed)


def test_a_crossing_that_has_slid_to_more_faces_is_not_new(skirt, pocketed, model):
    vertices = pocketed.vertices.copy()
    vertices[len(skirt.vertices) :, 2] += 0.003 * np.sin(90 * vertices[len(skirt.vertices) :, 0])
    metrics = moved(pocketed, model, vertices).metrics
    assert metrics.self_intersection_ratio > metrics.source_self_intersection_ratio
    assert metrics.clean and not reasons(asdict(metrics), Limits())


def test_a_crossing_elsewhere_is_new_however_few_there_are(skirt, pocketed, model):
    vertices = pocketed.vertices.copy()
    vertices[len(skirt.vertices) :, 2] += 0.05
    back = np.linalg.norm(skirt.vertices - [0, 0.65, -0.3], axis=1).argmin()
    vertices[back] += [0.09, 0.001, 0]
    result = moved(pocketed, model, vertices)
    metrics = result.metrics
    assert (
        0 < metrics.new_intersection_ratio == metrics.self_intersection_ratio < metrics.source_self_intersection_ratio
    )
    assert not metrics.clean and vertices[pocketed.faces[result.crossed], 2].max() < 0
    assert list(reasons(asdict(metrics), Limits())) == ["self_intersection_ratio"]
    assert not reasons(asdict(metrics), Limits(self_intersection_ratio=metrics.new_intersection_ratio))


def test_a_row_with_no_record_of_places_is_judged_by_its_counts():
    row = {"self_intersection_ratio": 0.02, "source_self_intersection_ratio": 0.03, "new_intersection_ratio": None}
    assert not reasons(row, Limits()) and reasons(row | {"self_intersection_ratio": 0.04}, Limits())


def overlapping(skirt):
    """A second skirt whose waist lies on the first's faces, between its vertices, two millimetres out."""
    outer = frill(skirt)[0]
    angles = np.arctan2(outer.vertices[:, 0], outer.vertices[:, 2]) + 0.035
    radii = np.hypot(outer.vertices[:, 0], outer.vertices[:, 2])
    turned = np.column_stack([radii * np.sin(angles), outer.vertices[:, 1] + 0.009, radii * np.cos(angles)])
    return Garment(turned, outer.faces)


def are_sewn(inner, outer, source):
    return len(find_garments([GarmentOnSource.of(layer, body_of(source)) for layer in (inner, outer)])) == 1


def test_only_a_seam_is_sewn_unless_the_user_says(skirt, model):
    def sewn(outer):
        return are_sewn(skirt, outer, model)

    assert sewn(frill(skirt)[0]) and not sewn(replace(frill(skirt)[0], sewn=False))
    assert not sewn(overlapping(skirt)) and sewn(replace(overlapping(skirt), sewn=True))


def test_layers_that_share_a_waistline_and_cross_come_apart(skirt, model, tall):
    drop = skirt.vertices[:, 1].max() - skirt.vertices[:, 1]
    weave = 0.3 * drop.clip(0, 0.1) * np.sin(60 * skirt.vertices[:, 0] + 1)
    outer = Garment(skirt.vertices * (1 + np.outer(weave * (drop > 1e-3), [1, 0, 1])), skirt.faces)
    assert not are_sewn(skirt, outer, model)
    under, over = refit_layers([skirt, outer], model, tall, settings=ROUGH)
    assert over.metrics.clean and not len(crossings(over.vertices, outer.faces, under.vertices, skirt.faces))


@pytest.mark.parametrize(("front", "back", "rejected"), [(0, 0, False), (0.01, 0.01, False), (0, 0.1, True)])
def test_slip_is_how_far_a_waistband_has_come_down(skirt, model, front, back, rejected):
    problem = problem_for([skirt], model, [model])
    at_rest = Fit(problem.source, problem.targets, Settings(), problem.outfit, np.zeros((1, 1)))
    drops = np.where(problem.outfit[0, :, 2] > 0, front, back)
    posed = replace(at_rest, positions=problem.outfit - tensor(np.outer(drops, [0, 1, 0])))
    ((result,),) = method.evaluate(posed, at_rest)
    assert back - 0.015 <= result.metrics.slip <= back + 1e-9
    assert ("slip" in reasons(asdict(result.metrics), Limits())) == rejected
    assert method.evaluate(at_rest)[0][0].metrics.slip is None


def test_seated_trousers_stay_up(model):
    heights = model.vertices[:, 1]
    below_the_waist = (heights < model.skeleton.at("Hips")[1] + 0.06) & (heights > 0.25)
    trousers = part_of(model, below_the_waist & (share(model, "Arm", "Hand", "Finger") < 0.1), 0.008)
    result = drape(trousers, model, model, in_pose(model, "sit"), settings=ROUGH)
    assert result.metrics.slip < 0.03
