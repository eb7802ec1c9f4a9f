"""Bodies that are only a mesh, and rigs in NPZ files."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, load_avatar, refit
from lobofit.autorig.estimate import ESTIMATED
from lobofit.backend.arrays import norm
from lobofit.io.avatars import rig_mesh
from lobofit.io.npz import _BODY
from lobofit.model.roles import ARMS, LEGS, REQUIRED, ROLES
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from lobofit.rig.posing import posed
from lobofit.samples.motions import pose_of
from tests.support import grid, mean_distance


def bare(vertices, faces, **options):
    return rig_mesh(Mesh.of(vertices, faces), "body.obj", **options)


def joint_error(estimated, truth):
    """The furthest that a required joint is from its place, in metres on a human."""
    return max(norm(estimated.skeleton.at(role) - truth.skeleton.at(role)) for role in REQUIRED) / truth.skeleton.size


def with_arms_turned(avatar, degrees):
    angles = {"LeftArm": (0, 0, degrees), "RightArm": (0, 0, -degrees)}
    return posed(avatar, replace(avatar.skeleton, transforms=pose_of(avatar.skeleton, angles)))


def weight_on(avatar, limbs):
    return avatar.role_weights()[:, np.isin(ROLES, limbs)].sum(1)


def saved(path, avatar, **arrays):
    np.savez(path, vertices=avatar.vertices, faces=avatar.faces, **arrays)
    return path


def test_a_stout_body_in_other_units_and_axes_is_dressed_much_as_it_is_with_its_rig(model, stout, skirt, fitted_skirt):
    to_file = Placement(1000, Rotation.from_euler("xz", (90, 180), degrees=True).as_matrix())
    body = bare(to_file(stout.vertices), stout.faces[:, ::-1])
    assert body.notes == (ESTIMATED,)
    assert body.vertices == pytest.approx(stout.vertices, abs=1e-9)
    assert joint_error(body, stout) < 0.06
    assert mean_distance(refit(skirt, model, body).vertices, fitted_skirt.vertices) < 0.02


@pytest.mark.parametrize("degrees", [48, -32, -45], ids=["T pose", "arms down", "hands in the thighs"])
def test_arms_are_found_at_any_angle_and_take_no_skin_from_the_legs(model, degrees):
    truth = with_arms_turned(model, degrees)
    body = bare(truth.vertices, truth.faces)
    assert joint_error(body, truth) < 0.06
    forearms = [arm[2:] for arm in ARMS]
    assert weight_on(body, forearms)[weight_on(truth, LEGS) > 0.5].max() < 0.05
    assert weight_on(body, LEGS)[weight_on(truth, forearms) > 0.5].max() < 0.05


def test_a_clothed_body_with_holes_is_rigged_at_any_angle(model, skirt, sweater):
    rng = np.random.default_rng(0)
    shells = (model, skirt, sweater)
    triangles = np.vstack([shell.vertices[shell.faces] for shell in shells])
    soup = triangles[rng.random(len(triangles)) > 0.02].reshape(-1, 3)
    to_file = Placement(1.0, Rotation.random(rng=rng).as_matrix(), np.array([3.0, -2, 5]))
    body = bare(to_file(soup), np.arange(len(soup)).reshape(-1, 3))
    assert (
        joint_error(replace(body, skeleton=body.skeleton.moved(body.placement).moved(to_file.inverse())), model) < 0.06
    )


def test_what_is_no_body_is_refused_with_the_reason(model, sweater):
    heights = model.vertices[model.faces, 1].max(1)
    meshes = {
        "two legs": (sweater.vertices, sweater.faces),
        "too little volume|no left and right": grid(),
        "open where its head would be": (model.vertices, model.faces[heights < model.skeleton.at("Head")[1] + 0.09]),
    }
    for reason, mesh in meshes.items():
        with pytest.raises(InputError, match=rf"body\.obj: .*cannot be rigged.*({reason}).*`joints`"):
            bare(*mesh)
    with pytest.raises(InputError, match="with that `up`"):
        bare(model.vertices, model.faces, up="-y")


@pytest.mark.parametrize("donor", ["bare", "rigged"])
def test_bodies_of_one_topology_have_their_joints_in_the_same_flesh(assets, model, stout, tmp_path, donor):
    path = assets / "model.glb"
    if donor == "bare":
        path = tmp_path / "mean.obj"
        rows = [*(("v", *row) for row in model.vertices), *(("f", *row) for row in model.faces + 1)]
        path.write_text("\n".join(" ".join(map(str, row)) for row in rows))
    first = load_avatar(path)
    stretch = np.array([1.15, 0.9, 1.2])
    other = load_avatar(saved(tmp_path / "b.npz", replace(model, vertices=model.vertices * stretch)), joints=path)
    assert norm(other.skeleton.joints - first.skeleton.joints * stretch).max() < 0.015
    assert abs(other.weights - first.weights).max() < 1e-6
    assert (ESTIMATED in other.notes) == (donor == "bare")
    with pytest.raises(InputError, match=r"c\.npz: .*same faces"):
        load_avatar(saved(tmp_path / "c.npz", stout), joints=path)


@pytest.mark.parametrize("left_out", [(), ("parents",), ("joint_names",), ("weights",)])
def test_an_npz_with_a_rig_is_an_avatar(model, tmp_path, left_out):
    rig = model.skeleton
    arrays = {
        "joints": rig.joints,
        "parents": rig.parents,
        "joint_names": rig.names,
        "weights": model.weights.toarray(),
    }
    body = load_avatar(saved(tmp_path / "a.npz", model, **{key: arrays[key] for key in arrays.keys() - left_out}))
    assert not body.notes and joint_error(body, model) < 1e-9
    assert abs(body.weights - model.weights).mean() < (2e-3 if "weights" in left_out else 1e-9)


def test_an_npz_with_smpls_joints_needs_no_names_and_a_wrong_table_is_refused(model, tmp_path):
    rig = model.skeleton
    roles = "Hips LeftUpLeg RightUpLeg Spine LeftLeg RightLeg Spine1 LeftFoot RightFoot Spine2 LeftToe RightToe Neck"
    roles += " LeftShoulder RightShoulder Head LeftArm RightArm LeftForeArm RightForeArm LeftHand RightHand"
    order = [rig.roles[role] for role in roles.split()]
    weights = model.weights.toarray()[:, order]
    body = load_avatar(saved(tmp_path / "a.npz", model, joints=rig.joints[order], weights=weights.T))
    assert body.skeleton.names == tuple(_BODY) and joint_error(body, model) < 1e-9
    with pytest.raises(InputError, match=r"b\.npz: weights has the shape"):
        load_avatar(saved(tmp_path / "b.npz", model, joints=rig.joints[order], weights=weights[1:]))
