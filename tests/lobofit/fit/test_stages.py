"""Each stage alone, from a state whose right outcome is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lobofit import FastSettings, Garment, load_motion, pose
from lobofit.backend.tensors import norm
from lobofit.batch.fit import WarmStart
from lobofit.cloth.detail import restore_detail
from lobofit.collision.crossings import FaceTree
from lobofit.fit.coarse import solve_coarse
from lobofit.fit.fine import solve_fine
from lobofit.fit.initialise import initialise
from lobofit.fit.layering import find_connections
from lobofit.fit.lobomap import Binding, transfer
from lobofit.model.space import Placement
from lobofit.prepare.body import body_of
from lobofit.priors import priors_for
from lobofit.rig.bone_map import BoneMap, map_bones
from lobofit.untangle.history import Snapshot, best_by_region
from lobofit.untangle.resolve import untangle
from lobofit.untangle.stitches import project_stitches
from tests.support import evaluated, frill, problem_for, tensor


@pytest.fixture(scope="module")
def problem(sweater, model, stout):
    """The first row is the source itself."""
    return problem_for([sweater], model, [model, stout])


@pytest.fixture(scope="module")
def placed(problem):
    return initialise(problem, priors_for(problem))


@pytest.fixture(scope="module")
def settled(problem, placed):
    return solve_coarse(problem, priors_for(problem), placed)


def distances(problem, cloth):
    return problem.bodies.nearest(cloth).signed_distances


@pytest.mark.parametrize("seed", range(3))
def test_the_transfer_follows_a_rigid_move_exactly(model, seed):
    rng = np.random.default_rng(seed)
    move = Placement(1, Rotation.random(rng=rng).as_matrix(), rng.normal(size=3))
    bones = BoneMap(
        *(
            tensor(part[None])
            for part in map_bones(model.skeleton, model.skeleton.moved(move), *[body_of(model).limb_ends] * 2)[0]
        )
    )
    points, weights = rng.normal(size=(20, 3)), rng.dirichlet(np.ones(bones.source.shape[1]), 20)
    carried = transfer(tensor([points]), Binding(tensor([weights]), bones))
    assert carried.points[0].numpy() == pytest.approx(move(points))
    assert carried.rotations[0].numpy() == pytest.approx(np.tile(move.rotation, (20, 1, 1)))


def test_placing_brings_buried_cloth_to_the_skin_and_leaves_the_rest(problem, placed):
    before, after = (distances(problem, cloth)[1] for cloth in (placed.transferred.points, placed.x))
    assert before.min() < -0.03 and after.min() > -0.015
    assert (placed.x[0] - problem.rest.coarse.positions[0]).abs().max() < 1e-9 and placed.clearance_offsets[
        0
    ].abs().max() < 1e-5
    seated = (
        distances(problem, placed.transferred.points + placed.clearance_offsets)[1]
        - problem.rest.coarse.signed_distances[0]
    )
    assert seated.abs().median() < 0.004


def test_the_coarse_stage_restores_the_fit(problem, placed, settled):
    level = problem.rest.coarse
    tight = problem.rest.fit_mask[0, problem.layer.samples] & (level.signed_distances[0] < 0.02)
    before, after = (
        (distances(problem, s.x) - level.signed_distances)[1, tight].abs().mean() for s in (placed, settled)
    )
    assert after < 0.002 < before and distances(problem, settled.x).min() > 0
    assert norm(settled.x[0] - level.positions[0]).mean() < 1e-4


def test_a_pose_starts_from_the_rest_solution(assets, skirt, model, stout):
    walking = pose(stout, load_motion(assets / "model.glb"), 2)
    at_rest, posed = (problem_for([skirt], model, [target]) for target in (stout, walking))

    def solved(problem):
        return solve_coarse(problem, priors_for(problem), initialise(problem, priors_for(problem)))

    start = WarmStart([solved(at_rest).offsets], [at_rest.targets.rows[0].bones])
    warm, cold = initialise(posed, priors_for(posed), start), initialise(posed, priors_for(posed))
    wanted = solved(posed).x
    assert norm(warm.x - wanted).mean() < 0.7 * norm(cold.x - wanted).mean()


@pytest.mark.parametrize("seed", range(3))
def test_prolonging_follows_a_rigid_move_exactly(problem, seed):
    rest, turn = problem.rest.fine.positions, tensor(Rotation.random(rng=seed).as_matrix())
    fine, maps = problem.layer.prolong(rest, rest[:, problem.layer.samples] @ turn.T + 1)
    assert (fine - (rest @ turn.T + 1)).abs().max() < 1e-9 and (maps - turn).abs().max() < 1e-9


def test_the_fine_stage_improves_on_prolonging(problem, settled):
    prolonged = problem.layer.prolong(problem.rest.fine.positions, settled.x)[0]
    before, (unchanged, after) = evaluated(problem, prolonged)[1], evaluated(problem, solve_fine(problem, settled)[0])
    assert (
        after.metrics.wrinkle_error < before.metrics.wrinkle_error
        and after.metrics.fit_error < before.metrics.fit_error
    )
    assert unchanged.metrics.wrinkle_error < 0.05


def dented(problem, depth):
    """The source's cloth, with a small patch of the chest pushed towards the skin."""
    rest = problem.rest.fine.positions[0]
    offsets = norm(rest - rest[norm(rest - tensor([0, 0.3, 0.2])).argmin()])
    return rest - depth * torch.exp(-((offsets / 0.025) ** 2))[:, None] * tensor([0, 0, 1.0]), offsets


def test_untangling_mends_only_the_rows_and_the_places_that_need_it(sweater, model):
    problem = problem_for([sweater], model, [model] * 3)
    (shallow, offsets), (deep, _) = dented(problem, 0.03), dented(problem, 0.04)
    cloth = torch.stack([shallow, problem.rest.fine.positions[0], deep])
    assert (distances(problem, cloth).amin(1) < 0).tolist() == [True, False, True]
    mended = untangle(problem, cloth)[0]
    crossed = [result.crossed.tolist() for result in evaluated(problem, mended)]  # the sample has a few of its own
    assert crossed[0] == crossed[1] == crossed[2] and distances(problem, mended).min() > 0
    assert torch.equal(mended[1], cloth[1]) and torch.equal(mended[:, offsets > 0.15], cloth[:, offsets > 0.15])


@pytest.mark.parametrize("weight", ["bending", "shear"])
def test_untangling_and_restoring_detail_heed_the_users_weights(sweater, model, weight):
    results = []
    for factor in (1, 30):
        problem = problem_for([sweater], model, [model], **{weight: factor * getattr(FastSettings(), weight)})
        coarse = problem.rest.coarse.positions
        rippled = coarse * (1 + 0.04 * torch.sin(70 * coarse[..., 1:2]) * tensor([1.0, 0, 1]))
        start = dented(problem, 0.03)[0][None]
        results.append([restore_detail(problem, rippled)[0], untangle(problem, start)[0]])
    assert all(norm(soft - stiff).max() > 1e-5 for soft, stiff in zip(*results, strict=True))


def test_untangling_puts_a_sheet_back_on_its_own_side(skirt, model):
    count, outer = len(skirt.vertices), skirt.vertices * [1.06, 1, 1.06]
    lined = Garment(np.vstack([skirt.vertices, outer]), np.vstack([skirt.faces, skirt.faces + count]))
    problem = problem_for([lined], model, [model])
    rest, faces = problem.rest.fine.positions, problem.source.faces
    near = torch.exp(-((norm(rest[0, :count] - rest[0, rest[0, :count, 2].argmax()]) / 0.04) ** 2))
    cloth = rest.clone()
    cloth[0, count:] += 1.4 * near[:, None] * (rest[0, :count] - rest[0, count:])
    mended = untangle(problem, cloth)[0]
    assert len(FaceTree(cloth, faces).self_crossings().rows) and not len(FaceTree(mended, faces).self_crossings().rows)
    assert norm(mended - cloth).max() < 0.02


def test_a_fold_is_untangled_though_the_coarse_cloth_has_it_the_wrong_way_round(skirt, model):
    count, outer = len(skirt.vertices), skirt.vertices * [1.4, 1, 1.4]
    lined = Garment(np.vstack([skirt.vertices, outer]), np.vstack([skirt.faces, skirt.faces + count]))
    problem = problem_for([lined], model, [model])
    rest, faces = problem.rest.fine.positions, problem.source.faces
    near = torch.exp(-((norm(rest[0, :count] - rest[0, rest[0, :count, 2].argmax()]) / 0.06) ** 2))
    cloth = rest.clone()
    cloth[0, :count] += 1.05 * near[:, None] * (rest[0, count:] - rest[0, :count])
    mended, unresolved = untangle(problem, cloth, fold_reference=rest.roll(count, 1))
    assert len(FaceTree(cloth, faces).self_crossings().rows) and not len(FaceTree(mended, faces).self_crossings().rows)
    assert not unresolved.any()


def test_each_region_keeps_its_own_best_round(problem):
    rest = problem.rest.fine.positions
    left, right = rest[..., 0] > 0.3, rest[..., 0] < -0.3
    moved = rest + 0.01 * (left | right)[..., None]
    best = best_by_region([Snapshot([0], rest, left | right), Snapshot([0], moved, right)], 0, problem.layer.graph)
    assert torch.equal(best, (rest + 0.01 * left[..., None])[0])


def test_a_layer_follows_the_one_under_it_and_its_stitches_hold(skirt, model):
    first = problem_for([skirt, frill(skirt)[0]], model, [model])
    turn = tensor(Rotation.from_euler("y", 40, degrees=True).as_matrix())
    outer = replace(first, index=1, outfit=first.outfit @ turn.T)
    points, _, stiffness = find_connections(outer)
    wanted, (ours, theirs) = outer.rest.fine.positions @ turn.T, outer.layer.host.stitches.T
    assert find_connections(first) is None and norm(points - wanted)[stiffness > 0].max() < 1e-9
    sewn = project_stitches(outer.layer, wanted + tensor([0, 0.02, 0.0]), outer.outfit)
    assert len(ours) and norm(sewn[:, ours] - outer.outfit[:, theirs]).max() < 0.005


def test_a_garment_moved_onto_its_source_is_as_it_was_prepared(problem):
    """The cycle's way back finds on the device what `prepare` finds on the host."""
    source = problem.source
    moved = source.moved_onto(source.bodies, source.positions, source.points).layers[0]
    assert (moved.weights - problem.rest.weights).abs().max() < 1e-3
    assert torch.equal(moved.on_own_skin, problem.rest.on_own_skin)
    assert (moved.fine.orientation - problem.rest.fine.orientation).abs().max() < 0.01 and moved.fit_mask.all()
