"""Shoes, hoods, trains, taut cloth and armour."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import Garment, Settings, drape, match_pose, refit, refit_many
from lobofit.collision.surface import Surface
from lobofit.prepare.body import body_of
from lobofit.rig.posing import posed
from lobofit.samples.bodies import Build, body
from lobofit.samples.fields import round_cone
from lobofit.samples.motions import pose_of
from tests.wardrobe import meshed, rerigged, share, with_shell

COARSE = Settings(spacing=0.03)


def gaps(points, avatar):
    prepared = body_of(avatar)
    return prepared.solid.signed_distances(prepared.standard(points))[0] * prepared.size


def in_pose(avatar, angles):
    return posed(avatar, replace(avatar.skeleton, transforms=pose_of(avatar.skeleton, angles)))


def on_tiptoe(avatar, degrees):
    return in_pose(avatar, {"LeftFoot": (degrees, 0, 0), "RightFoot": (degrees, 0, 0)})


def lathed(radii, heights, columns=48, depth=1.0):
    """A tube round the Y axis, ring by ring. Each ring starts at the front."""
    angles = np.arange(columns) * 2 * np.pi / columns
    x, z = np.outer(radii, np.sin(angles)), np.outer(radii, depth * np.cos(angles))
    a = np.arange(x.size - columns)
    b = a - a % columns + (a + 1) % columns
    faces = np.column_stack([a, a + columns, b + columns, a, b + columns, b]).reshape(-1, 3)
    return Garment(np.column_stack([x.ravel(), np.repeat(heights, columns), z.ravel()]), faces)


def clog(sole, top=0.11):
    """On the model's left foot, with a flat sole that is so many metres under it. Also gives that sole's vertices."""
    upper = round_cone([0.103, 0.03, -0.02], [0.113, 0.02, 0.14], (0.054, 0.046))
    shaft = round_cone([0.103, 0.03, -0.015], [0.1, 0.4, -0.005], (0.048, 0.07))

    def field(points):
        above = np.maximum(points, [-1, 0.02, -1])
        return np.maximum(np.minimum(upper(above), shaft(above)), -sole - points[..., 1])

    shoe = Garment(*meshed(field, [0, -0.125, -0.12], [0.22, 0.52, 0.24], 0.014, lambda points: top - points[:, 1]))
    return shoe, shoe.vertices[:, 1] < 1e-4 - sole


def with_feet(avatar, scales):
    """With its feet scaled about the floor under the ankles."""
    centres = avatar.skeleton.at("LeftFoot") * [1, 0, 1] * np.where(avatar.vertices[:, :1] > 0, 1, [-1, 1, 1])
    shares = np.interp(avatar.vertices[:, 1:2], [0.06, 0.2], [1, 0])
    return replace(avatar, vertices=centres + (avatar.vertices - centres) * (1 + shares * (np.array(scales) - 1)))


def test_a_sole_stays_flat_and_as_thick_under_feet_of_other_shapes(model):
    shoe, sole = clog(0.015)
    targets = [with_feet(model, (1.5, 1.4, 0.8)), with_feet(rerigged(model, LeftToe=[0, 0.03, 0]), (0.9, 0.8, 1.3))]
    results = refit_many(shoe, model, targets)
    for result, target, length in zip(results, targets, (0.8, 1.3), strict=True):
        points = result.vertices[sole]
        normal = np.linalg.svd(points - points.mean(0))[2][2]
        assert result.metrics.clean and np.ptp(points @ normal) < 0.002 and abs(normal[1]) > 0.99
        assert gaps(points, target).min() == pytest.approx(0.015, abs=0.005)
        assert np.ptp(points[:, 2]) / np.ptp(shoe.vertices[sole, 2]) == pytest.approx(length, rel=0.1)
    assert np.array_equal(results[1].vertices, refit(shoe, model, targets[1]).vertices)


@pytest.mark.parametrize("top", [0.11, 0.36])
def test_a_thick_sole_is_not_crushed_by_the_floor(model, top):
    shoe, sole = clog(0.06, top)
    standing = in_pose(model, {"Spine": (5, 0, 0)})
    result = drape(shoe, model, model, standing, settings=COARSE)
    assert result.metrics.clean and result.vertices[sole, 1] == pytest.approx(-0.06, abs=0.006)


def test_match_pose_raises_a_heel_by_the_skin_and_not_by_the_toes_joint(model, tall):
    def heel_height(avatar):
        foot = avatar.vertices[share(avatar, "LeftFoot", "LeftToe") > 0.5]
        return (foot[foot[:, 2] < avatar.skeleton.at("LeftFoot")[2], 1].min() - foot[:, 1].min()) / avatar.skeleton.size

    raised = on_tiptoe(model, 35)
    assert heel_height(raised) > 0.06
    assert heel_height(match_pose(tall, raised)) == pytest.approx(heel_height(raised), abs=0.012)
    assert heel_height(match_pose(tall, rerigged(model, LeftToe=[0, -0.02, -0.07]))) < 0.005


def test_a_hood_grows_with_the_head_and_its_cowl_stays_on_the_shoulders(model):
    neck = model.skeleton.at("Neck")[1]
    cone = round_cone([0, neck + 0.15, 0.005], [0, neck - 0.09, 0], (0.105, 0.14))
    hood = Garment(
        *meshed(cone, [-0.2, neck - 0.3, -0.2], [0.2, neck + 0.3, 0.2], 0.02, lambda p: p[:, 1] - neck + 0.01)
    )
    target = body(Build(head=1.7), 0.03)
    result = refit(hood, model, target)
    rim, top = hood.vertices[:, 1] < neck, hood.vertices[:, 1] > neck + 0.17
    growth = np.ptp(result.vertices[top], axis=0) / np.ptp(hood.vertices[top], axis=0)
    assert result.metrics.clean and growth == pytest.approx(1.7, rel=0.15)
    assert gaps(result.vertices[rim], target).mean() - gaps(hood.vertices[rim], model).mean() < 0.02


def test_a_train_lies_on_the_floor_at_rest_and_in_a_drape(model):
    radii = np.r_[0.135, 0.16, 0.185, np.linspace(0.2, 0.4, 20), np.linspace(0.45, 0.7, 6)]
    gown = lathed(radii, np.r_[1.06, 1.02, 0.97, np.linspace(0.92, 0.005, 20), [0.005] * 6], 32)
    lying = gown.vertices[:, 1] < 0.01
    target = rerigged(body(Build(legs=0.7, arm_angle=60), 0.03), LeftLeg=[0, 0, 0.04], RightLeg=[0, 0, 0.04])
    standing = in_pose(target, {"Spine": (5, 0, 0)})
    for result in refit(gown, model, target, settings=COARSE), drape(gown, model, target, standing, settings=COARSE):
        heights = result.vertices[lying, 1] - target.vertices[:, 1].min()
        assert result.metrics.clean and heights.min() > -0.002 and np.median(heights) < 0.01 and heights.max() < 0.04


def with_bust(avatar, depth):
    x, y, z = avatar.vertices.T
    bulge = depth * np.exp(-((np.abs(x) - 0.065) ** 2 + (y - 1.27) ** 2) / 0.045**2) * (z > 0)
    return replace(avatar, vertices=avatar.vertices + np.outer(bulge, [0, 0, 1]))


def tight_top(avatar):
    """Level rings, 5 mm over the skin."""
    tube = lathed(np.ones(18), np.linspace(1.33, 1.12, 18), 64)
    directions = tube.vertices * [1, 0, 1]
    hits = Surface(avatar.vertices, avatar.faces).cast(tube.vertices * [0, 1, 0], directions)
    return Garment(hits.points + 0.005 * directions, tube.faces)


def cleavage(vertices, faces):
    """How far the middle of the chest is behind its two sides."""
    origins = np.array([[x, 1.27, 1] for x in (-0.065, 0, 0.065)])
    left, middle, right = Surface(vertices, faces).cast(origins, np.tile([0.0, 0, -1], (3, 1))).distances
    return middle - (left + right) / 2


def test_taut_cloth_spans_a_hollow_unless_it_followed_one_on_its_source(model):
    slight, full = with_bust(model, 0.035), with_bust(model, 0.05)
    taut, clinging = tight_top(model), tight_top(slight)
    spanning = refit(taut, model, full, fit="all")
    following = refit(clinging, slight, full, fit="all")
    listed = refit(taut, model, full, fit=np.arange(len(taut.vertices)))
    assert spanning.metrics.clean and cleavage(spanning.vertices, taut.faces) < 0.005
    assert cleavage(following.vertices, taut.faces) > 0.02 and cleavage(listed.vertices, taut.faces) > 0.015


def test_cloth_goes_over_plates_that_stand_off_the_skin(sweater, model):
    def slab(points):
        return np.linalg.norm(points / [0.042, 0.042, 0.007], 4, axis=-1) * 0.007 - 0.007

    plate, faces = meshed(lambda p: slab(p * [1, 1, 1 / 6]) * 6, [-0.07] * 3, [0.07] * 3, 0.028)
    skin, knight, centres = Surface(model.vertices, model.faces), model, []
    for tier, height in enumerate(np.arange(1.09, 1.32, 0.055)):
        for angle in (np.arange(14) + tier / 2) * 2 * np.pi / 14:
            outward = np.array([[np.sin(angle), 0, np.cos(angle)]])
            centres.append(skin.cast(np.array([[0, height, 0]]), outward).points[0] + 0.035 * outward[0])
            turned = Rotation.from_euler("xy", [-0.2, angle]).apply(plate * [1, 1, 1 / 6])
            knight = with_shell(knight, turned + centres[-1], faces, "Spine1")
    result = refit(sweater, model, knight)
    upper = np.array(centres[28:])
    covered = Surface(result.vertices, sweater.faces).cast(upper, upper * [1, 0, 1] / 0.15).faces >= 0
    assert result.metrics.clean and covered.all()
