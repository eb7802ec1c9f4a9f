from dataclasses import replace
from itertools import islice, repeat

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import lobofit
from lobofit import Garment, InputError, Settings, drape, drape_layers, method, refit, simulate
from lobofit.api import posed_body, prepare_source
from lobofit.batch.bodies import TargetBatch
from lobofit.cloth.detail import blend_near, restore_detail
from lobofit.collision.exact import crossings
from lobofit.constants.pose import PosePath
from lobofit.mesh.differential import dihedral_angles
from lobofit.mesh.topology import vertex_normals
from lobofit.model.roles import ROLES
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement, transform
from lobofit.prepare.body import body_of
from lobofit.prepare.path import path_into, role_moves
from lobofit.prepare.pins import find_pins
from lobofit.prepare.target import Target
from lobofit.rig.posing import posed
from lobofit.samples.motions import POSES, pose_of
from tests.support import mean_distance, problem_for

ROUGH = Settings(device="cpu", spacing=0.03)


def in_pose(avatar, name):
    return lobofit.clear_limbs(
        posed(avatar, replace(avatar.skeleton, transforms=pose_of(avatar.skeleton, POSES[name]))), avatar
    )


def leaning(avatar, degrees):
    """Towards its left, +X, all in one piece and well off the floor."""
    move = Placement(rotation=Rotation.from_euler("z", -degrees, degrees=True).as_matrix(), shift=np.array([0, 1.0, 0]))
    return posed(avatar, avatar.skeleton.moved(move)), move


def hem(skirt):
    return skirt.vertices[:, 1] < skirt.vertices[:, 1].min() + 0.01


def part_of(avatar, chosen, gap):
    """The skin's faces whose vertices are all chosen, lifted off it."""
    mesh, kept = Mesh.of(avatar.vertices, avatar.faces).only(chosen[avatar.faces].all(1))
    return Garment(mesh.vertices + gap * vertex_normals(avatar.vertices, avatar.faces)[kept], mesh.faces)


def test_a_hem_goes_downhill_on_a_leaning_body_and_stiff_cloth_less(skirt, model):
    body, move = leaning(model, 20)
    results = [drape(skirt, model, model, body, material=name, settings=ROUGH) for name in ("silk", "leather")]
    silk, leather = ((move.inverse()(own.vertices) - skirt.vertices)[hem(skirt), 0].mean() for own in results)
    # Hanging straight down from the waist, it would go 0.58 sin 20° = 0.2 m. The legs stop it at about half that.
    assert 0.07 < silk < 0.2 and 0 < leather < 0.8 * silk and all(own.metrics.clean for own in results)


def test_a_seated_skirt_keeps_its_size_and_stays_on_where_geometry_alone_stretches(skirt, model, tall, device):
    sitting, at_rest = in_pose(tall, "sit"), refit(skirt, model, tall).vertices
    result = drape(skirt, model, tall, sitting, settings=Settings(device=str(device)))

    def ratios(vertices):
        now, before = (
            np.linalg.norm(v[skirt.faces] - v[np.roll(skirt.faces, 1, 1)], axis=2) for v in (vertices, at_rest)
        )
        return np.percentile(now / before, [1, 99])

    assert [result.metrics.squash, result.metrics.stretch] == pytest.approx(ratios(result.vertices), abs=0.02)
    assert result.metrics.clean and result.metrics.squash > 0.5 and result.metrics.stretch < 1.25
    assert ratios(refit(skirt, model, sitting).vertices)[1] > 1.4
    waist, hips = skirt.vertices[:, 1] == skirt.vertices[:, 1].max(), tall.skeleton.roles["Hips"]
    carried = transform(sitting.skeleton.transforms[hips] @ np.linalg.inv(tall.skeleton.transforms[hips]), at_rest)
    assert mean_distance(result.vertices[waist], carried[waist]) < 0.03


def test_layers_collide(skirt, sweater, model, stout):
    inner, outer = drape_layers([skirt, sweater], model, stout, in_pose(stout, "stride"), materials=["denim", "knit"])
    assert inner.metrics.clean and outer.metrics.clean
    assert not len(crossings(inner.vertices, skirt.faces, outer.vertices, sweater.faces))


def test_an_unsewn_seam_stays_shut(skirt, model):
    """The lower half hangs from the upper by nothing but a gap of a millimetre."""
    lower = skirt.vertices[skirt.faces, 1].mean(1) < 0.75
    halves = [Mesh.of(skirt.vertices, skirt.faces).only(side) for side in (~lower, lower)]
    (upper, upper_kept), (under, under_kept) = halves
    cut = Garment(
        np.vstack([upper.vertices, under.vertices - [0, 0.001, 0]]),
        np.vstack([upper.faces, under.faces + len(upper_kept)]),
    )
    _, above, below = np.intersect1d(upper_kept, under_kept, return_indices=True)
    vertices = drape(cut, model, model, in_pose(model, "stride"), settings=ROUGH).vertices
    assert len(above) > 50 and np.linalg.norm(vertices[above] - vertices[below + len(upper_kept)], axis=1).max() < 0.004


def test_a_garment_hangs_from_its_waistband_or_shoulders_unless_told_otherwise(skirt, sweater, model):
    def held(garment, pinned=None):
        (layer,) = prepare_source([garment], model, ROUGH, pins=[pinned]).garment.layers
        return body_of(model).standard.inverse()(layer.coarse.sheet.vertices[find_pins(layer).held])

    assert held(skirt)[:, 1].min() > skirt.vertices[:, 1].max() - 0.06 and len(held(skirt)) > 15
    assert held(sweater)[:, 1].min() > model.skeleton.at("LeftArm")[1] - 0.02 and len(held(skirt, [])) == 0
    mesh = replace(skirt.mesh, groups={"Hem": np.flatnonzero(hem(skirt)[skirt.mesh.corners[1::4]])})
    named = replace(skirt, scene=replace(skirt.scene, mesh=mesh))
    assert held(named, "hem")[:, 1].max() < 0.6 and held(skirt, hem(skirt))[:, 1].max() < 0.6
    with pytest.raises(InputError, match=r"skirt\.obj: `pinned` names 'belt', but its parts are: .*Hem"):
        held(named, ["belt"])
    with pytest.raises(InputError, match="`pinned` has indices outside"):
        held(skirt, [10**6])


def test_a_skirt_that_touches_a_sweater_in_one_mesh_has_its_own_waistband_and_a_patch_has_none(skirt, sweater, model):
    patch = Mesh.of(skirt.vertices * [1.02, 1, 1.02], skirt.faces).only(
        np.abs(skirt.vertices[skirt.faces, 1].mean(1) - 0.9) < 0.02
    )[0]
    meshes = [skirt, sweater, patch]
    starts = np.cumsum([0, *(len(mesh.vertices) for mesh in meshes)])
    faces = np.vstack([mesh.faces + start for mesh, start in zip(meshes, starts, strict=False)])
    (layer,) = prepare_source(
        [Garment(np.vstack([mesh.vertices for mesh in meshes]), faces)], model, ROUGH
    ).garment.layers
    held = np.histogram(layer.vertex_ids[layer.proxy.samples[find_pins(layer).held]], starts)[0]
    assert held[0] > 10 and held[1] > 10 and held[2] == 0


def test_a_draped_row_that_is_not_clean_is_tried_again_more_slowly(skirt, model, monkeypatch):
    lengths, real = [], method.settle

    def spoilt_at_first(scene, paths):
        lengths.append(len(paths[0].moves))
        speeds = real(scene, paths)
        scene.solver.positions *= 0.5 if len(lengths) == 1 else 1
        return speeds

    monkeypatch.setattr(method, "settle", spoilt_at_first)
    brief = replace(ROUGH, fast=lobofit.FastSettings(untangle_rounds=1))
    assert drape(skirt, model, model, leaning(model, 5)[0], settings=brief).metrics.clean
    assert lengths == [lengths[0], 2 * lengths[0] - 1]


def test_the_folds_round_a_tangle_are_smoothed_and_no_others(skirt, model):
    problem = problem_for([skirt], model, [model])
    rest, hinges = problem.rest.fine.positions, problem.layer.fine.hinges
    coarse = problem.rest.coarse.positions
    coarse = coarse * (1 + 0.04 * torch.sin(70 * coarse[..., 1:2]) * coarse.new_tensor([1, 0, 1]))
    folded, front = restore_detail(problem, coarse)[0], rest[..., 2] > 0.9 * rest[..., 2].max()
    smooth = blend_near(problem, folded, restore_detail(problem, coarse, smooth=True)[0], front)
    before, after = ((dihedral_angles(own, hinges) - dihedral_angles(rest, hinges)).abs() for own in (folded, smooth))
    within = front[:, hinges[0, :, 0]]
    assert after[within].mean() < 0.5 * before[within].mean()
    assert (smooth - folded)[rest[..., 2] < -0.1].abs().max() < 1e-4


@pytest.mark.parametrize(("spacing", "every"), [(0.018, 18), (0.05, None)])
def test_a_few_pins_hold_and_so_does_a_very_coarse_waistband(spacing, every, skirt, model, tall):
    waist, settings = (
        np.flatnonzero(skirt.vertices[:, 1] == skirt.vertices[:, 1].max())[::every],
        Settings(spacing=spacing),
    )
    hung = drape(skirt, model, tall, tall, pinned=waist if every else None, settings=settings).vertices
    assert (refit(skirt, model, tall, settings=settings).vertices - hung)[waist, 1].mean() < 0.015


def test_a_pinned_hem_does_not_swing(skirt, model):
    body, move = leaning(model, 20)
    pinned = hem(skirt) | (skirt.vertices[:, 1] == skirt.vertices[:, 1].max())
    vertices = drape(skirt, model, model, body, pinned=pinned).vertices
    assert mean_distance(move.inverse()(vertices)[pinned], skirt.vertices[pinned]) < 0.01


@pytest.mark.parametrize("role", ["Head", "LeftFoot"])
def test_hats_and_shoes_stay_stiff_and_stay_on(role, model):
    x, y, _ = model.vertices.T
    garment = part_of(model, y > y.max() - 0.09 if role == "Head" else (y < 0.07) & (x > 0), 0.015)
    body, move = leaning(model, 100)
    at_rest = refit(garment, model, model, settings=ROUGH).vertices
    vertices = drape(garment, model, model, body, material="silk", settings=ROUGH).vertices
    assert np.linalg.norm(vertices - move(at_rest), axis=1).max() < 0.002


def rest_fit_on(avatars, garment, source, device):
    settings = replace(ROUGH, device=str(device))
    cloth = prepare_source([garment], source, settings)
    targets = [Target.of(cloth.garment.source, body_of(avatar)) for avatar in avatars]
    return method.fit(cloth, TargetBatch.of(targets, device), settings)


def posed_targets(rest_fit, names):
    avatars = [body.avatar for body in rest_fit.targets.bodies.hosts]
    bodies = [posed_body(in_pose(avatar, name), avatar) for avatar, name in zip(avatars, names, strict=True)]
    return [Target.of(rest_fit.source.garment.source, body) for body in bodies]


def test_a_draped_row_is_the_same_in_any_batch(skirt, model, stout, tall, device):
    rest_fit = rest_fit_on([stout, tall, stout], skirt, model, device)
    targets = posed_targets(rest_fit, ["stride", "lean", "lean"])

    def draped(rows):
        posed = TargetBatch.of([targets[row] for row in rows], device)
        return method.drape(rest_fit.subset(rows), posed, [path_into(row.body) for row in posed.rows]).vertices

    together = draped([0, 1, 2])
    assert all(torch.equal(draped([row])[0], together[row]) for row in (0, 1))


def test_a_simulated_row_is_the_same_in_any_batch(skirt, model, stout, tall, device):
    """The rows come to rest at different times, and take different numbers of waypoints between frames."""
    rest_fit = rest_fit_on([stout, tall], skirt, model, device)
    frames = [posed_targets(rest_fit, names) for names in (["lean", "stride"], ["stride", "stride"], ["lean", "lean"])]

    def last_frame(rows):
        chosen = [[frame[row] for row in rows] for frame in frames]
        (last,) = method.simulate(rest_fit.subset(rows), chosen, 0.11, wanted=lambda number: number == 2)
        return last.vertices

    together = last_frame([0, 1])
    assert all(torch.equal(last_frame([row])[0], together[row]) for row in (0, 1))


def test_a_path_leads_from_upright_to_the_pose_in_short_steps_with_whole_limbs(tall):
    body = posed_body(in_pose(tall, "sit"), tall)
    moves, floors = path_into(body)
    roles = [ROLES.index(role) for role in ("LeftUpLeg", "LeftLeg", "LeftFoot")]
    at_rest = [body.rest.skeleton.at(role) for role in ("LeftUpLeg", "LeftLeg", "LeftFoot")]
    legs = np.array([[transform(move[k], point) for k, point in zip(roles, at_rest, strict=True)] for move in moves])
    assert (
        moves[-1] == pytest.approx(role_moves(body, body.standard), abs=1e-6) and np.ptp(moves[0], axis=0).max() < 1e-9
    )
    assert np.ptp(np.linalg.norm(np.diff(legs, axis=1), axis=2), axis=0).max() < 1e-6
    assert np.linalg.norm(np.diff(legs, axis=0), axis=2).max() < 1.2 * PosePath.STRIDE
    assert floors[-1] == pytest.approx((body.solid.vertices @ body.standard.rotation[:, 1]).min(), abs=0.02)


def test_cloth_is_at_rest_at_first_and_swings_on_when_its_body_stops(skirt, model):
    shifts = [0, 0, 0, 0.04, 0.1, 0.16, 0.2, 0.2, 0.2, 0.2, 0.2]
    poses = (posed(model, model.skeleton.moved(Placement(shift=np.array([x, 0, 0])))) for x in shifts)
    results = list(simulate(skirt, model, model, poses, 15, settings=ROUGH))
    lag = np.array([(own.vertices - results[0].vertices)[hem(skirt), 0].mean() for own in results]) - shifts
    assert mean_distance(results[0].vertices, results[2].vertices) < 0.002
    assert lag[3:5].min() < -0.015 and lag[7:].max() > 0.015 and all(own.metrics.clean for own in results)


def test_frames_are_made_as_they_are_asked_for_and_bad_arguments_at_once(skirt, model, stout):
    assert len(list(islice(simulate(skirt, model, model, repeat(model), 30, settings=ROUGH), 2))) == 2
    with pytest.raises(InputError, match="fps: 0"):
        simulate(skirt, model, model, [], 0)
    with pytest.raises(InputError, match="material: 'velvet'"):
        simulate(skirt, model, model, [], 30, material="velvet")
    with pytest.raises(InputError, match="not a pose of"):
        drape(skirt, model, model, stout)
    with pytest.raises(InputError, match="the other way round"):
        drape(skirt, model, in_pose(model, "lean"), model)
    for pinned, words in [("pinz.txt", "no such file"), (np.ones(5, bool), "is a mask of 5")]:
        with pytest.raises(InputError, match=words):
            drape(skirt, model, model, model, pinned=pinned)
    with pytest.raises(InputError, match="materials: give a list"):
        drape_layers([skirt], model, model, model, materials="silk")


def test_a_button_too_small_for_a_coarse_face_can_be_draped(model):
    at = model.vertices[np.linalg.norm(model.vertices - model.skeleton.at("Spine2") - [0, 0, 0.2], axis=1).argmin()]
    button = Garment(
        at + np.array([[0, 0, 4], [5, 0, 4], [0, 5, 4], [5, 5, 4]]) / 1000, np.array([[0, 1, 2], [1, 3, 2]])
    )
    body, move = leaning(model, 30)
    assert mean_distance(drape(button, model, model, body).vertices, move(button.vertices)) < 0.01


def test_no_tensor_is_made_without_its_device(skirt, sweater, model):
    brief = replace(ROUGH, fast=lobofit.FastSettings(coarse_steps=3, fine_steps=2, untangle_rounds=2))
    with torch.device("meta"):
        frames = list(lobofit.simulate_layers([skirt, sweater], model, model, [model] * 2, 30, settings=brief))
    assert all(result.metrics.stretch < 1.2 for layers in frames for result in layers)
