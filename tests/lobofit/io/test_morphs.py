"""Morph targets in results and dressed files, and the naming of what is dropped."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import load_avatar, load_garment, save_garment
from lobofit.collision.solid import Solid
from lobofit.io.dressed import encode_dressed, save_dressed
from lobofit.io.garments import read_garment_scene
from lobofit.io.gltf import Document, write_glb
from lobofit.io.gltf.write import add_channel
from lobofit.io.results import LossWarning
from lobofit.model.avatar import Skeleton
from lobofit.model.scene import Mesh, Morph
from lobofit.model.space import Placement, affine
from lobofit.prepare.body import body_of
from lobofit.prepare.weights import cloth_weights
from tests.support import Glb

Z_UP_CENTIMETRES = Placement(100, Rotation.from_euler("x", 90, degrees=True).as_matrix())


def bump(points, centre, offset, radius=0.1):
    return np.exp(-((points - centre) ** 2).sum(1, keepdims=True) / radius**2) * offset


def shapes(avatar):
    points = avatar.vertices
    return {
        "Nose": bump(points, points[points[:, 1].argmax()], [0, 0.02, 0], 0.03),
        "Belly": bump(points, [0, 1.12, 0.12], [0, 0, 0.08]),
        "Back": bump(points, [0, 1.25, -0.12], [0, 0, -0.04]),
    }


def morphed_target(path, avatar, belly=0.0, space=None):
    space = space or Placement()
    linear = space.matrix()[:3, :3].T
    morphs = {name: Morph(offsets @ linear, belly * (name == "Belly")) for name, offsets in shapes(avatar).items()}
    mesh = Mesh.of(space(avatar.vertices), avatar.faces)
    path.write_bytes(write_glb(mesh, avatar.skeleton.moved(space), avatar.weights.toarray(), "body", morphs=morphs))
    return path


def morphed_garment(path, garment, avatar, **morphs):
    weights = cloth_weights(garment.vertices, garment.faces, body_of(avatar))
    path.write_bytes(write_glb(Mesh.of(garment.vertices, garment.faces), avatar.skeleton, weights, "a", morphs=morphs))
    return load_garment(path, avatar)


def shorter(garment):
    heights = garment.vertices[:, 1:2]
    return 0.3 * (heights.mean() - heights).clip(0) * [0, 1, 0]


def played(path, target, count, name, weight=1.0):
    """A file's first `count` vertices and the rest, in metres, with one morph target at a weight."""
    scene = read_garment_scene(path, False)
    moved = scene.mesh.vertices + (weight - scene.morph_weights[name]) * scene.morphs[name].toarray()
    return np.split(target.placement.inverse()(moved), [count])


@pytest.mark.parametrize(("belly", "space"), [(0, None), (0.25, Z_UP_CENTIMETRES)])
def test_dressed_cloth_follows_each_morph_of_the_body(model, sweater, tmp_path, belly, space):
    target = load_avatar(morphed_target(tmp_path / "body.glb", model, belly, space))
    plain = replace(sweater, scene=None)
    save_dressed(path := tmp_path / "dressed.glb", [plain], [plain.vertices], target)
    mesh = Document(path).json["meshes"][-1]
    assert mesh["extras"]["targetNames"] == ["Belly", "Back"] and mesh["weights"] == [belly, 0]
    count = len(model.vertices)
    assert played(path, target, count, "Belly", belly)[1] == pytest.approx(sweater.vertices, abs=1e-5)
    for name, weight in [("Belly", 1), ("Belly", 0.5), ("Back", 1)]:
        body, cloth = played(path, target, count, name, weight)
        gaps = Solid(body, model.faces).signed_distances(np.vstack([cloth, cloth[sweater.faces].mean(1)]))[0]
        assert gaps.min() > -5e-4
        assert np.abs(cloth - sweater.vertices)[np.abs(cloth[:, 0]) > 0.45].max() < 1e-3
    assert Solid(body, model.faces).contains(sweater.vertices).any()  # had the cloth stayed


def test_cloth_fitted_in_a_pose_follows_the_morph_in_that_pose(model, sweater, tmp_path):
    target = load_avatar(morphed_target(tmp_path / "body.glb", model))
    turn = affine(Rotation.from_euler("y", 90, degrees=True).as_matrix(), np.zeros(3))
    turned = replace(target.skeleton, transforms=turn @ target.skeleton.transforms, rest_size=target.skeleton.size)
    posed = replace(target, vertices=target.vertices @ turn[:3, :3].T, skeleton=turned)
    plain = replace(sweater, scene=None)
    save_dressed(tmp_path / "a.glb", [plain], [plain.vertices], target)
    save_dressed(tmp_path / "b.glb", [plain], [plain.vertices @ turn[:3, :3].T], posed)
    at_rest, in_pose = (played(tmp_path / name, target, len(model.vertices), "Belly")[1] for name in ("a.glb", "b.glb"))
    assert in_pose == pytest.approx(at_rest, abs=5e-4)


def weight_keys(path):
    """The times and (T, N) keys of the last channel of the file's clip, its interpolation, and its node's name."""
    document = Document(path)
    clip = document.json["animations"][0]
    channel = clip["channels"][-1]
    sampler = clip["samplers"][channel["sampler"]]
    node = document.json["nodes"][channel["target"]["node"]]
    count = len(document.json["meshes"][node["mesh"]]["weights"])
    keys = document.array(sampler["output"]).reshape(-1, count)
    return document.array(sampler["input"]).ravel(), keys, sampler["interpolation"], node["name"]


@pytest.mark.parametrize("interpolation", ["STEP", "CUBICSPLINE"])
def test_the_bodys_clips_and_expressions_drive_the_cloth(model, sweater, tmp_path, interpolation):
    glb = Glb(morphed_target(tmp_path / "plain.glb", model))
    node = len(glb.json["nodes"]) - 1
    keys = np.random.default_rng(0).random((2 if interpolation == "STEP" else 6, 3), "f4")
    glb.json["animations"] = [clip := {"samplers": [], "channels": []}]
    add_channel(clip, node, "weights", glb.accessor(np.array([0, 2], "f4")), glb.accessor(keys.ravel()))
    clip["samplers"][0]["interpolation"] = interpolation
    binds = [{"node": node, "index": index, "weight": 0.7} for index in (0, 2)]
    glb.json["extensions"] = {
        "VRMC_vrm": {"expressions": {"custom": {"hunch": {"morphTargetBinds": binds}}}},
        "VRM": {"blendShapeMaster": {"blendShapeGroups": [{"binds": [{"mesh": 0, "index": 1, "weight": 70}]}]}},
    }
    target = load_avatar(glb.save(tmp_path / "body.glb"))
    top = morphed_garment(tmp_path / "top.glb", sweater, model, Belly=Morph(shorter(sweater), 0.5))
    with pytest.warns(LossWarning, match=r"its own is now Belly\.own"):
        save_dressed(path := tmp_path / "dressed.glb", [top], [top.vertices], target)
    times, driven, kind, name = weight_keys(path)
    assert (times.tolist(), kind, name) == ([0, 2], interpolation, "top") and (driven[:, :2] == keys[:, 1:]).all()
    assert driven[:, 2].tolist() == ([0.5] * 2 if interpolation == "STEP" else [0, 0.5, 0] * 2)
    extensions = Document(path).json["extensions"]
    added = {"node": node + 1, "index": 1, "weight": 0.7}
    assert extensions["VRMC_vrm"]["expressions"]["custom"]["hunch"]["morphTargetBinds"] == [*binds, added]
    assert extensions["VRM"]["blendShapeMaster"]["blendShapeGroups"][0]["binds"][1] == {
        "mesh": 1,
        "index": 0,
        "weight": 70,
    }


def test_curves_of_two_meshes_are_resampled_into_one_channel(model, sweater, tmp_path):
    glb = Glb(morphed_target(tmp_path / "plain.glb", model))
    node = len(glb.json["nodes"]) - 1
    mesh = glb.json["meshes"][0]
    glb.json["meshes"] = [
        {"extras": {"targetNames": [name]}, "primitives": [glb.primitive | {"targets": [glb.primitive["targets"][k]]}]}
        for k, name in [(1, "Belly"), (2, "Back")]
    ]
    glb.json["nodes"].append(glb.json["nodes"][node] | {"mesh": 1, "name": mesh["name"] + "2"})
    glb.json["scenes"][0]["nodes"].append(node + 1)
    glb.json["animations"] = [clip := {"samplers": [], "channels": []}]
    for k, (times, keys) in enumerate([([0, 2], [0, 1]), ([0, 1], [0, 0, 0, 0, 1, 0])]):
        add_channel(clip, node + k, "weights", *(glb.accessor(np.array(row, "f4")) for row in (times, keys)))
    clip["samplers"][1]["interpolation"] = "CUBICSPLINE"
    save_dressed(path := tmp_path / "a.glb", [sweater], [sweater.vertices], load_avatar(glb.save(tmp_path / "b.glb")))
    times, keys, kind, _ = weight_keys(path)
    t = times.clip(0, 1)
    assert kind == "LINEAR" and keys == pytest.approx(np.column_stack([times / 2, 3 * t**2 - 2 * t**3]), abs=1e-6)


def test_a_converted_targets_morphs_are_followed_too(model, sweater, tmp_path, monkeypatch):
    scene = read_garment_scene(morphed_target(tmp_path / "body.glb", model), False)
    target = load_avatar(tmp_path / "body.glb")
    monkeypatch.setattr("lobofit.io.dressed.read_scene", lambda *_: scene)
    (tmp_path / "body.fbx").touch()
    content, _ = encode_dressed([sweater], [sweater.vertices], replace(target, name=str(tmp_path / "body.fbx")))
    (tmp_path / "a.glb").write_bytes(content)
    body, cloth = played(tmp_path / "a.glb", target, len(model.vertices), "Belly")
    assert (
        not Solid(body, model.faces).contains(cloth).any() and Solid(body, model.faces).contains(sweater.vertices).any()
    )


@pytest.mark.parametrize("dressed", [False, True])
def test_a_garments_own_morph_is_turned_and_scaled_with_it(model, skirt, tmp_path, dressed):
    garment = morphed_garment(tmp_path / "skirt.glb", skirt, model, Short=Morph(shorter(skirt)))
    move = Placement(1.3, Rotation.from_euler("y", 70, degrees=True).as_matrix())
    moved = replace(model, vertices=move(model.vertices), skeleton=model.skeleton.moved(move))
    target = load_avatar(morphed_target(tmp_path / "body.glb", moved, space=Z_UP_CENTIMETRES))
    points = move(skirt.vertices)
    if dressed:
        save_dressed(tmp_path / "a.glb", [garment], [points], target)
    else:
        save_garment(tmp_path / "a.glb", garment, points, target)
    cloth = played(tmp_path / "a.glb", target, dressed * len(model.vertices), "Short")[1]
    assert cloth == pytest.approx(move(skirt.vertices + shorter(skirt)), abs=1e-4)


def test_an_own_morph_stays_out_of_the_target_unless_it_hides_the_cloth(model, sweater, tmp_path):
    solid = Solid(model.vertices, model.faces)
    gaps, outwards, _ = solid.signed_distances(sweater.vertices)
    on_trunk = (np.abs(sweater.vertices[:, :1]) < 0.1) & (sweater.vertices[:, 1:2] < 1.3)
    tight, hide = (Morph(on_trunk * -(gaps[:, None] + depth) * outwards) for depth in (0.004, 0.04))
    garment = morphed_garment(tmp_path / "top.glb", sweater, model, Tight=tight, Hide=hide)
    save_garment(path := tmp_path / "a.glb", garment, garment.vertices, model)
    cloth = played(path, model, 0, "Tight")[1]
    assert not solid.contains(cloth).any() and np.abs(cloth - sweater.vertices)[~on_trunk[:, 0]].max() < 1e-6
    assert played(path, model, 0, "Hide")[1] == pytest.approx(sweater.vertices + hide.offsets, abs=1e-5)


def test_what_a_result_cannot_keep_is_named(model, skirt, tmp_path):
    rig = model.skeleton
    transforms = np.vstack([rig.transforms, affine(np.eye(3), np.array([[0, 0.7, 0.2]]))])
    rig = Skeleton((*rig.names, "SkirtFront"), np.append(rig.parents, rig.roles["Hips"]), transforms, rig.roles)
    weights = np.column_stack([cloth_weights(skirt.vertices, skirt.faces, body_of(model)), skirt.vertices[:, 2] > 0.1])
    clips = {"Twirl": (10, np.array([transforms] * 2))}
    (tmp_path / "skirt.glb").write_bytes(
        write_glb(Mesh.of(skirt.vertices, skirt.faces), rig, weights, "a", clips, {"Short": Morph(shorter(skirt))})
    )
    garment = load_garment(tmp_path / "skirt.glb", model)
    rigging = r"its own bones \(SkirtFront\), animations \(Twirl\)$"
    with pytest.warns(LossWarning, match=rf"OBJ result: morph targets \(Short\), {rigging}"):
        save_garment(tmp_path / "a.obj", garment, garment.vertices, model)
    with pytest.warns(LossWarning, match=f"glTF result: {rigging}"):
        save_garment(tmp_path / "a.glb", garment, garment.vertices, model)
    with pytest.warns(LossWarning, match=rigging):
        save_dressed(tmp_path / "b.glb", [garment], [garment.vertices], model)
