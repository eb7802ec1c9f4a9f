import numpy as np
import pytest

from lobofit import InputError, Settings, alter, refit
from lobofit.prepare.body import body_of
from lobofit.samples.accessories import forearm


def gaps(vertices, avatar):
    body = body_of(avatar)
    return body.solid.signed_distances(body.standard(vertices))[0] * body.size


def test_ease_is_metres_more_from_the_skin_and_the_way_back_takes_it_out(skirt, model, stout, fitted_skirt):
    result, band = refit(skirt, model, stout, ease=0.012, cycle=True), gaps(skirt.vertices, model) < 0.008
    assert np.median(gaps(result.vertices, stout)[band] - gaps(fitted_skirt.vertices, stout)[band]) == pytest.approx(
        0.012, abs=0.002
    )
    assert result.metrics.clean and result.metrics.fit_error < 0.003
    assert result.metrics.cycle_error < refit(skirt, model, stout, cycle=True).metrics.cycle_error + 0.003


@pytest.mark.parametrize("length", [0.6, 1.3])
def test_length_scales_a_hem_and_leaves_the_waist(skirt, model, stout, fitted_skirt, length):
    result, usual = refit(skirt, model, stout, length=length), fitted_skirt.vertices[:, 1]
    assert result.metrics.clean and np.ptp(result.vertices[:, 1]) / np.ptp(usual) == pytest.approx(length, abs=0.06)
    assert result.vertices[:, 1].max() == pytest.approx(usual.max(), abs=0.015)
    assert np.ptp(result.vertices[skirt.vertices[:, 1] < skirt.vertices[:, 1].min() + 0.01, 1]) < 0.015  # it is level


def test_length_scales_a_sleeve_from_the_shoulder(sweater, model):
    result = refit(sweater, model, model, length=0.6)
    before, after = (
        ((x - model.skeleton.at("LeftArm")) @ forearm(model)[1]).max() for x in (sweater.vertices, result.vertices)
    )
    assert result.metrics.clean and after / before == pytest.approx(0.6, abs=0.04)


def test_a_rigid_part_keeps_its_shape_and_the_cloth_follows(sweater, model, stout):
    chest = model.skeleton.at("Spine2") + np.array([0, 0, 0.11])
    badge = np.flatnonzero(np.linalg.norm(sweater.vertices - chest, axis=1) < 0.06)
    result = refit(sweater, model, stout, rigid=badge)
    before, after = (np.linalg.norm(x[badge, None] - x[badge], axis=2) for x in (sweater.vertices, result.vertices))
    assert len(badge) > 8 and result.metrics.clean
    assert after == pytest.approx(before * stout.skeleton.size / model.skeleton.size, abs=5e-4)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"ease": 0.5}, "ease: 0.5 is not a number between -0.02 and 0.1"),
        ({"length": float("nan")}, "length: nan"),
        ({"length": "long"}, "length: long"),
        ({"rigid": ["Buckle"]}, "`rigid` names 'Buckle', but its parts are: .*cotton"),
        ({"rigid": [10**6]}, "`rigid` has indices outside"),
    ],
)
def test_a_bad_control_is_named(skirt, given, said):
    with pytest.raises(InputError, match=said):
        alter(skirt, **given)


def test_the_papers_solver_refuses_what_it_would_ignore(skirt, model):
    with pytest.raises(InputError, match="need `solver: fast`"):
        refit(skirt, model, model, ease=0.01, settings=Settings(solver="paper"))
