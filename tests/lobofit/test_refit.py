from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import lobofit
from lobofit import FastSettings, Garment, InputError, PaperSettings, Settings, method, refit, refit_layers
from lobofit.collision.exact import self_crossings
from lobofit.io.indices import resolve_fit
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.topology import vertex_normals
from lobofit.model.space import Placement
from lobofit.prepare.body import body_of
from lobofit.prepare.garment import prepare
from lobofit.prepare.regions import snug_hems
from lobofit.untangle import resolve
from tests.support import frill, grid, mean_distance, problem_for, with_tangles

BRIEF = Settings(solver="paper", spacing=0.04, paper=PaperSettings(coarse_steps=240, fine_steps=120, refresh=60))
FEW_STEPS = PaperSettings(coarse_steps=15, fine_steps=5)
ROUGH = Settings(device="cpu", spacing=0.03)


def test_a_refit_is_clean_and_keeps_wrinkles_and_fit(sweater, model, stout):
    result = refit(sweater, model, stout, cycle=True)
    figures = result.metrics
    assert figures.clean and figures.wrinkle_error < 2 and figures.fit_error < 0.002 and 0 < figures.cycle_error < 0.012
    assert result.fit == "upper-trunk+waist" and mean_distance(result.vertices, sweater.vertices) > 0.05
    back = refit(Garment(result.vertices, sweater.faces), stout, model, fit="all")
    # The batch's way back keeps the coarse mesh, where a second refit builds its own.
    assert mean_distance(back.vertices, sweater.vertices) == pytest.approx(figures.cycle_error, abs=0.001)


def test_onto_its_own_source_nothing_moves(skirt, model):
    assert np.abs(refit(skirt, model, model).vertices - skirt.vertices).max() < 1e-3


def test_the_result_follows_a_moved_turned_and_scaled_target(skirt, model, stout, fitted_skirt):
    move = Placement(2.5, Rotation.from_rotvec([0.4, 2, -1]).as_matrix(), np.array([3.0, -7, 1]))
    moved = replace(stout, vertices=move(stout.vertices), skeleton=stout.skeleton.moved(move))
    assert mean_distance(move.inverse()(refit(skirt, model, moved).vertices), fitted_skirt.vertices) < 2e-4


def test_metrics_see_a_result_that_is_not_clean(skirt, model, stout):
    loose = Settings(fast=FastSettings(separation=0, bone_rays=False))
    result = refit(skirt, model, stout, fit="none", settings=loose)
    assert not result.metrics.clean and result.metrics.penetration_ratio > 0.05 and result.metrics.fit_error is None
    assert len(result.crossed) == round(result.metrics.crossing_ratio * len(skirt.faces)) > 0


def test_a_hem_is_snug_only_if_it_grips_the_trunk_all_round(skirt, model):
    sheet = Sheet.of(body_of(model).standard(skirt.vertices), skirt.faces)
    x, heights, _ = sheet.vertices.T
    hem = sheet.border[heights[sheet.border] < 0]
    snug = snug_hems(sheet, np.where(heights < 0, 0.005, 0.03))
    assert snug[hem].all() and heights[snug].max() < heights[hem].max() + 0.03
    assert not snug_hems(sheet, np.where(x < 0, 0.005, 0.03)).any()
    assert not snug_hems(Sheet.of(sheet.vertices + np.array([1, 0, 0]), skirt.faces), 0 * x).any()


def test_fit_regions(sweater, skirt, model, tmp_path):
    def layer(garment, fit):
        return prepare([garment], body_of(model), [resolve_fit(fit, garment)], 0.018).layers[0]

    (tmp_path / "fit.txt").write_text("# the band\r\n0, 1\r\n5\r\n")
    fits = ["waist", "upper-trunk", "all", "none", tmp_path / "fit.txt", f"except:{tmp_path / 'fit.txt'}", [3, 4]]
    waist, trunk, *others = (layer(sweater, fit).fit for fit in fits)
    count, chosen = len(sweater.vertices), layer(skirt, None)
    assert [region.sum() for region in others] == [count, 0, 3, count - 3, 2]
    assert waist.sum() < trunk.sum() and np.abs(sweater.vertices[trunk, 0]).max() < 0.3
    top, hem = skirt.vertices[:, 1].argmax(), skirt.vertices[:, 1].argmin()
    assert chosen.region == "waist" and chosen.fit[top] and not chosen.fit[hem]
    (tmp_path / "fit.txt").write_text(str(count))
    with pytest.raises(InputError, match=r"fit\.txt.*count from 0"):
        refit(sweater, model, model, fit=tmp_path / "fit.txt")


def test_a_messy_mesh_gives_the_clean_ones_result(skirt, model, stout, fitted_skirt):
    rng, count = np.random.default_rng(0), skirt.faces.size
    vertices = np.vstack([skirt.vertices[skirt.faces.ravel()], [[0, 5, 0], [0.1, 0.7, 0.3]]])
    faces = np.arange(count).reshape(-1, 3)
    faces = np.where(rng.random((len(faces), 1)) < 0.2, faces[:, ::-1], faces)
    result = refit(Garment(vertices, np.vstack([faces, faces[:9], [[0, 0, 1], [3000, 3001, count + 1]]])), model, stout)
    assert mean_distance(result.vertices[:count], fitted_skirt.vertices[skirt.faces.ravel()]) < 0.002
    assert len(np.unique(result.vertices[:count], axis=0)) == len(skirt.vertices)


@pytest.mark.parametrize("faces", [[[0, 1, 2]], [[0, 1, 2], [0, 3, 1], [1, 3, 2], [0, 2, 3]]], ids=["open", "closed"])
def test_a_garment_too_small_for_a_coarse_triangle_is_carried_whole(sweater, model, stout, faces):
    site = sweater.vertices[np.linalg.norm(sweater.vertices - [0, 1.12, 0.2], axis=1).argmin()]
    stud = Garment(site + 0.004 * np.eye(4, 3)[: np.max(faces) + 1], np.array(faces))
    result = refit(stud, model, stout, cycle=True)
    assert result.metrics.clean and result.metrics.shear_error < 5 and result.metrics.cycle_error < 0.005


def test_a_thick_shell_keeps_its_thickness(skirt, model, stout):
    outer, count = skirt.vertices + 0.003 * vertex_normals(skirt.vertices, skirt.faces), len(skirt.vertices)
    shell = Garment(np.vstack([skirt.vertices, outer]), np.vstack([skirt.faces[:, ::-1], skirt.faces + count]))
    result = refit(shell, model, stout)
    thickness = np.linalg.norm(result.vertices[:count] - result.vertices[count:], axis=1) / stout.skeleton.size
    assert result.metrics.clean and np.abs(thickness - 0.003).mean() < 5e-4


def test_a_button_stays_rigid_and_attached(sweater, model, stout):
    import trimesh

    button, count = trimesh.creation.icosphere(1, 0.008), len(sweater.vertices)
    site = np.linalg.norm(sweater.vertices - [0, 1.12, 0.2], axis=1).argmin()
    points = button.vertices + sweater.vertices[site] + [0, 0, 0.0105]
    result = refit(
        Garment(np.vstack([sweater.vertices, points]), np.vstack([sweater.faces, button.faces + count])), model, stout
    )
    moved = result.vertices[count:] / stout.skeleton.size
    assert result.metrics.clean and np.linalg.norm(moved - moved.mean(0), axis=1) == pytest.approx(0.008, rel=0.03)
    assert np.linalg.norm(moved.mean(0) - result.vertices[site] / stout.skeleton.size) == pytest.approx(
        0.0105, abs=0.003
    )


def test_a_source_that_crosses_itself_gains_no_crossings(skirt, model, stout):
    patch, faces = grid(5, 0.06)
    patch = (
        patch[:, [2, 1, 0]]
        + skirt.vertices[np.linalg.norm(skirt.vertices - [0, 0.7, 0.25], axis=1).argmin()]
        - [0.003, 0, 0.02]
    )
    pierced = Garment(np.vstack([skirt.vertices, patch]), np.vstack([skirt.faces, faces + len(skirt.vertices)]))
    result = refit(pierced, model, stout)
    assert 0 < result.metrics.self_intersection_ratio <= result.metrics.source_self_intersection_ratio
    before, after = (set(self_crossings(v, pierced.faces).ravel()) for v in (pierced.vertices, result.vertices))
    assert after <= before


def test_layers_go_inner_to_outer_and_stay_stitched(skirt, model, stout, fitted_skirt):
    outer, used, seam = frill(skirt)
    inner, result = refit_layers([skirt, outer], model, stout, fits=[None, "none"])
    assert mean_distance(inner.vertices, fitted_skirt.vertices) < 1e-6 and result.metrics.clean
    assert np.linalg.norm(result.vertices[seam] - inner.vertices[used[seam]], axis=1).max() < 0.005


def test_the_paper_solver_fits_and_its_connection_loss_holds_a_seam(skirt, model, stout):
    outer, used, seam = frill(skirt)
    gaps = []
    for connection in (100, 0):
        settings = replace(BRIEF, paper=replace(BRIEF.paper, connection=connection))
        inner, result = refit_layers([skirt, outer], model, stout, fits=[None, "none"], settings=settings)
        gaps.append(mean_distance(result.vertices[seam], inner.vertices[used[seam]]))
    assert (
        inner.metrics.penetration_ratio < 0.01 and inner.metrics.fit_error < 0.008 and inner.metrics.wrinkle_error < 6
    )
    assert gaps[0] < 0.8 * gaps[1]


@pytest.fixture(scope="module")
def unablated(skirt, model, stout):
    return refit(skirt, model, stout, settings=replace(BRIEF, paper=FEW_STEPS))


@pytest.mark.parametrize(
    "change",
    [
        {"bone_local": False},
        {"coarse_steps": 0},
        {"normalise_laplacian": False},
        {"bone_rays": False},
        {"squared_separation": True},
    ],
)
def test_each_ablation_changes_the_result(skirt, model, stout, unablated, change):
    changed = refit(skirt, model, stout, settings=replace(BRIEF, paper=replace(FEW_STEPS, **change)))
    assert 1e-6 < mean_distance(unablated.vertices, changed.vertices) < 0.2


def test_bad_arrays_and_settings_are_named(skirt, model):
    with pytest.raises(InputError, match=r"coat.*NaN"):
        refit(Garment(skirt.vertices * np.nan, skirt.faces, "coat"), model, model)
    with pytest.raises(InputError, match=r"fast\.margin"):
        refit(skirt, model, model, settings=Settings(fast=FastSettings(margin=-1)))
    assert all(getattr(lobofit, name) for name in lobofit.__all__)


def test_a_tangled_fit_is_tried_again_until_it_is_clean(skirt, model, stout, monkeypatch):
    attempts, real = [], method.fit_layer

    def tangled_twice(problem, start=None):
        attempts.append(problem.attempt)
        solved = real(problem)
        return with_tangles(solved._replace(positions=0.9 * solved.positions), 5) if len(attempts) < 3 else solved

    monkeypatch.setattr(method, "fit_layer", tangled_twice)
    assert refit(skirt, model, stout, settings=ROUGH).metrics.clean and attempts == [0, 1, 2]


def test_a_retry_that_raises_leaves_the_first_result_and_the_other_rows_retries(skirt, model, stout, tall, monkeypatch):
    wanted, real = [refit(skirt, model, body, settings=ROUGH).vertices for body in (stout, tall)], method.fit_layer

    def tangled_then_broken_on_stout(problem, start=None):
        on_stout = [body.avatar is stout for body in problem.bodies.hosts]
        if problem.attempt and any(on_stout):
            raise ZeroDivisionError
        solved = real(replace(problem, attempt=0))
        if problem.attempt:
            return solved
        solved.positions[[not own for own in on_stout]] *= 0.9
        return with_tangles(solved, 100)

    monkeypatch.setattr(method, "fit_layer", tangled_then_broken_on_stout)
    with pytest.warns(RuntimeWarning, match="a retry failed.*ZeroDivisionError"):
        results = lobofit.refit_many(skirt, model, [stout, tall], settings=ROUGH, batch=2)
    assert all((result.vertices == vertices).all() for result, vertices in zip(results, wanted, strict=True))


def test_a_retry_that_diverges_does_not_replace_the_first_result(skirt, model, stout, fitted_skirt, monkeypatch):
    def tangled_then_diverged(problem, start=None, real=method.fit_layer):
        solved = real(replace(problem, attempt=0))
        diverged = solved._replace(positions=solved.positions * np.nan)
        return diverged if problem.attempt else with_tangles(solved, 100).or_less_tangled(diverged)

    monkeypatch.setattr(method, "fit_layer", tangled_then_diverged)
    assert np.array_equal(refit(skirt, model, stout).vertices, fitted_skirt.vertices)


def test_the_tangles_that_retries_compare_are_those_of_the_mesh_returned(sweater, model, monkeypatch):
    """Two dents, of which each round frees one. The regions' best rounds together are cleaner than any one round."""
    problem = problem_for([sweater], model, [model], untangle_rounds=1)
    rest = problem.rest.fine.positions

    def dent(side):
        centre = rest[0, (rest[0] - rest.new_tensor([0, 0.3, 0.2 * side])).norm(dim=1).argmin()]
        return (
            -0.04 * side * (-(((rest - centre).norm(dim=2) / 0.025) ** 2)).exp()[..., None] * rest.new_tensor([0, 0, 1])
        )

    def swap_dents(state, *_):
        x = rest + dent(-1).where(dent(-1).abs() > 1e-5, 0)
        return state._replace(x=x, tangles=state.stack.find(x, x[..., 0].isfinite()))

    monkeypatch.setattr(method, "solve_fine", lambda *_: (rest + dent(1).where(dent(1).abs() > 1e-5, 0), None))
    monkeypatch.setattr(resolve, "_round", swap_dents)
    monkeypatch.setattr("lobofit.priors.hollows.Hollows.applies", lambda problem: False)  # it would lift the dent
    solved = method.fit_layer(problem)
    assert (solved.positions == rest).all() and solved.tangled is None


def test_an_avatar_that_is_changed_in_place_is_prepared_again(skirt, model, stout):
    target = replace(stout, vertices=stout.vertices.copy())
    assert body_of(target) is body_of(target)
    before = refit(skirt, model, target, settings=ROUGH).vertices
    target.vertices[:, 2] *= 1.2
    after = refit(skirt, model, target, settings=ROUGH).vertices
    assert mean_distance(before, after) > 0.005
    assert (
        after == refit(skirt, model, replace(target, vertices=target.vertices.copy()), settings=ROUGH).vertices
    ).all()


def test_vertices_and_masks_that_are_not_the_garments_are_refused(skirt, model, tmp_path):
    for vertices, words in [(skirt.vertices[1:], "`vertices` is"), (skirt.vertices * np.nan, "not numbers")]:
        with pytest.raises(lobofit.InputError, match=words):
            lobofit.save_garment(tmp_path / "a.obj", skirt, vertices, model)
        with pytest.raises(lobofit.InputError, match=words):
            lobofit.save_dressed(tmp_path / "a.glb", [skirt], [vertices], model)
    with pytest.raises(lobofit.InputError, match="each of the 2 layers"):
        lobofit.save_dressed(tmp_path / "a.glb", [skirt, skirt], [skirt.vertices], model)
    with pytest.raises(lobofit.InputError, match="`fit` is a mask of 5"):
        lobofit.refit(skirt, model, model, fit=np.ones(5, bool))
    assert not list(tmp_path.iterdir())
