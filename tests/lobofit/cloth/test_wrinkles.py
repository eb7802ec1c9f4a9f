"""Draped cloth that buckles on its own mesh."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lobofit import Garment, Settings, drape, drape_layers, method, pose_in_clip, simulate
from lobofit.batch.fit import LayerFit
from lobofit.collision.exact import crossings
from lobofit.io.avatars import load_motion
from lobofit.mesh.differential import dihedral_angles
from lobofit.mesh.repair import working_copy
from lobofit.mesh.topology import face_areas, hinges, sides
from lobofit.prepare.body import body_of
from lobofit.samples.accessories import miniskirt
from pipeline.config.load import load_config
from pipeline.planning.plan import Plan
from tests.lobofit.test_drape import in_pose
from tests.support import tensor, with_tangles, write_config

WRINKLED = Settings(device="cpu")
SMOOTH = replace(WRINKLED, wrinkles=False)
SKIRT = miniskirt()
COPY = working_copy(SKIRT.vertices, SKIRT.faces)


def turns(result):
    """Each hinge's change of angle from the rest fit."""
    states = tensor(np.stack([result.vertices, result.rest_vertices])[:, COPY.originals])
    posed, at_rest = dihedral_angles(states, tensor(hinges(sides(COPY.faces))[None])).numpy()
    return (posed - at_rest + np.pi) % (2 * np.pi) - np.pi


def area_kept(result):
    return face_areas(result.vertices, SKIRT.faces).sum() / face_areas(result.rest_vertices, SKIRT.faces).sum()


@pytest.fixture(scope="module")
def seated(model):
    body = in_pose(model, "sit")
    return cache(
        lambda material, settings=WRINKLED: drape(SKIRT, model, model, body, material=material, settings=settings)
    )


def test_seated_cloth_folds_where_it_would_have_shrunk(seated):
    smooth = seated("silk", SMOOTH)
    wrinkled = seated("silk")
    assert area_kept(smooth) < 0.97 and area_kept(wrinkled) == pytest.approx(1.01, abs=0.03)
    assert wrinkled.metrics.squash > 0.93 > 0.8 > smooth.metrics.squash
    assert wrinkled.metrics.clean and not wrinkled.notes


def test_silk_wrinkles_more_than_denim(seated):
    assert np.abs(turns(seated("silk"))).mean() > 1.4 * np.abs(turns(seated("denim"))).mean()


def test_a_knit_stretches_more_than_a_woven(seated):
    assert seated("knit").metrics.stretch - 1 > 1.5 * (seated("silk").metrics.stretch - 1)


def test_a_coarse_mesh_is_left_smooth_with_a_note(skirt, model):
    body = in_pose(model, "sit")
    asked, not_asked = (drape(skirt, model, model, body, settings=replace(s, spacing=0.03)) for s in (WRINKLED, SMOOTH))
    assert np.array_equal(asked.vertices, not_asked.vertices)
    assert "subdivide" in asked.notes[0] and not not_asked.notes


def test_layers_wrinkle_without_crossing_and_a_rigid_part_keeps_its_shape(model):
    inner = miniskirt(0.0064, 0.14)
    patch = np.flatnonzero(
        np.linalg.norm(inner.vertices - inner.vertices[inner.vertices[:, 2].argmin()], axis=1) < 0.03
    )
    outer = Garment(inner.vertices * [1.06, 1, 1.08], inner.faces, rigid=patch)
    under, over = drape_layers([inner, outer], model, model, in_pose(model, "sit"), settings=WRINKLED)
    assert under.metrics.clean and over.metrics.clean and min(under.metrics.squash, over.metrics.squash) > 0.85
    assert not len(crossings(under.vertices, inner.faces, over.vertices, outer.faces))
    before, after = (np.linalg.norm(x[patch, None] - x[patch], axis=2) for x in (over.rest_vertices, over.vertices))
    assert np.abs(after - before).max() < 1e-3


def test_wrinkles_that_stay_tangled_give_way_to_the_clean_drape(seated, model, monkeypatch):
    def crumpled(problem, smooth, start, schedule):
        monkeypatch.setattr(method, "_untangled", lambda problem, priors, x, *more: with_tangles(LayerFit(x), 1))
        return smooth * tensor([0.5, 1, 0.5])

    smooth = seated("silk", SMOOTH)
    monkeypatch.setattr(method, "buckle", crumpled)
    result = drape(SKIRT, model, model, in_pose(model, "sit"), material="silk", settings=WRINKLED)
    assert np.array_equal(result.vertices, smooth.vertices)


def test_a_sequences_wrinkles_change_little_from_frame_to_frame(assets, model, monkeypatch):
    walk = load_motion(assets / "model.glb")
    poses = [pose_in_clip(model, walk, frame) for frame in range(4)]
    frames = list(simulate(SKIRT, model, model, poses, walk.fps, material="silk", settings=WRINKLED))
    assert all(frame.metrics.clean and area_kept(frame) > 0.98 for frame in frames)
    assert np.diag(np.corrcoef(list(map(turns, frames))), 1).min() > 0.8

    whole = method.simulate
    monkeypatch.setattr(method, "simulate", lambda *given, **more: whole(*given, lambda number: number == 3, **more))
    (resumed,) = simulate(SKIRT, model, model, poses, walk.fps, material="silk", settings=WRINKLED)
    assert np.array_equal(resumed.vertices, frames[3].vertices)


@pytest.mark.parametrize(
    ("run", "garment", "pose", "wanted"),
    [(True, None, None, True), (False, None, None, False), (False, True, None, True), (True, True, False, False)],
)
def test_a_pose_and_a_garment_go_before_the_run(assets, tmp_path, run, garment, pose, wanted):
    def triples(wrinkles, garment, pose):
        skirt = {"mesh": assets / "skirt.obj", "source": assets / "model.glb", "wrinkles": garment}
        poses = {"rest": None, "walk": {"motion": assets / "model.glb", "frames": "2:3", "wrinkles": pose}}
        plan = Plan(
            load_config(write_config(tmp_path, assets, (), own_garments={"a": skirt}, poses=poses, wrinkles=wrinkles))
        )
        return {triple.pose_name: (triple.wrinkles, triple.solve_fingerprint(plan.job)) for triple in plan}

    found = triples(run, garment, pose)
    assert found["walk"][0] == wanted and found == triples(wanted, None, None)
    other = triples(not wanted, None, None)
    assert found["rest"] == other["rest"] and found["walk"][1] != other["walk"][1]


def test_a_shirt_with_ease_rests_on_the_shoulders_and_hangs_loose(sweater, model):
    settings = replace(SMOOTH, spacing=0.03)
    standing = replace(model, skeleton=replace(model.skeleton, rest_size=model.skeleton.size))
    plain, eased = (drape(sweater, model, model, standing, ease=ease, settings=settings) for ease in (0, 0.04))
    body = body_of(model)

    def gaps(vertices):
        return body.solid.signed_distances(body.standard(vertices))[0] * body.size

    x, y, _ = sweater.vertices.T
    shoulders = (y > y.max() - 0.06) & (np.abs(x) > 0.09)
    assert np.median(gaps(eased.rest_vertices)[shoulders]) > 0.03
    assert np.median(gaps(eased.vertices)[shoulders]) < np.median(gaps(plain.vertices)[shoulders]) + 0.01
    assert np.median(gaps(eased.vertices)[y < y.min() + 0.1]) > 0.03 and eased.metrics.clean
