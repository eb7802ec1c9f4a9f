"""Avatars with their own clip or cache: each frame is what the file's own player shows."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, clear_limbs, load_animated_avatar, load_motion, pose
from lobofit.api import posed_body
from lobofit.io.gltf.write import write_glb
from lobofit.io.obj import write_obj
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh, Morph
from lobofit.model.space import Placement
from lobofit.prepare.path import path_between
from lobofit.rig.posing import posed, skin
from lobofit.samples.motions import pose_of, walk
from tests.lobofit.io.making import FACES, POINTS, lines, listed, save, usd, usd_mesh
from tests.support import IN_A_SET, Glb, save_pc2, walking

Z_UP = Placement(rotation=Rotation.from_euler("x", 90, degrees=True).as_matrix())


def belly(avatar):
    """(V, 3) offsets that no bone could make."""
    near = np.exp(-((avatar.vertices - avatar.skeleton.at("Spine") - [0, 0, 0.1]) ** 2).sum(1) / 0.1**2)
    return np.outer(near, [0, 0, 0.06])


def cached(folder, assets, frames, start=0, step=1, **keys):
    return load_animated_avatar(assets / "model.glb", cache=save_pc2(folder / "a.pc2", frames, start, step), **keys)


@pytest.mark.parametrize("joints_move", [True, False])
def test_a_gltf_clip_plays_its_morph_weights_from_the_bind_pose(model, tmp_path, joints_move):
    poses = walk(model.skeleton)
    mesh = Mesh.of(model.vertices, model.faces)
    morphs = {"still": Morph(0 * belly(model)), "belly": Morph(belly(model))}
    save(tmp_path / "a.glb", write_glb(mesh, model.skeleton, model.weights.toarray(), "a", {"go": (8, poses)}, morphs))
    glb = Glb(tmp_path / "a.glb")
    nodes, (clip,) = glb.json["nodes"], glb.json["animations"]
    if joints_move:  # it is saved lying down, with a knee bent
        nodes[model.skeleton.roles["Hips"]]["rotation"] = Rotation.from_euler("x", 1.5).as_quat().tolist()
        nodes[model.skeleton.roles["LeftLeg"]]["rotation"] = Rotation.from_euler("x", 0.9).as_quat().tolist()
    else:
        clip["channels"] = []
    keys = np.array([0, 0, 0, 1], "f4")
    clip["samplers"].append({"input": glb.accessor(np.array([0, 7 / 8], "f4")), "output": glb.accessor(keys)})
    target = {"node": len(nodes) - 1, "path": "weights"}
    clip["channels"].append({"sampler": len(clip["samplers"]) - 1, "target": target})
    shot = load_animated_avatar(glb.save(tmp_path / "a.glb"), "go", fps=8)
    moves = (
        poses[5] @ np.linalg.inv(model.skeleton.transforms)
        if joints_move
        else np.tile(np.eye(4), (len(poses[5]), 1, 1))
    )
    assert len(shot) == 8 and shot[5].unmended and shot.rest.vertices == pytest.approx(model.vertices, abs=1e-5)
    assert shot[5].vertices == pytest.approx(
        skin(model.vertices + 5 / 7 * belly(model), model.weights, moves), abs=1e-5
    )
    if not joints_move:
        with pytest.raises(InputError, match="moves no joint"):
            load_motion(tmp_path / "a.glb")


def fbx_array(name, values):
    values = np.ravel(values).tolist()
    return f"{name}: *{len(values)} {{\na: {','.join(map(str, values))}\n}}\n"


def fbx_square(skinning, percent, animated):
    """Two bones share a square, which has a blend shape with an in-between. Its last vertex has no weight."""
    text = "; FBX 7.4.0 project file\nFBXHeaderExtension: {\nFBXVersion: 7400\n}\nObjects: {\n"
    for k, kind, turn in [(1, "Mesh", 10), (2, "LimbNode", -30), (3, "LimbNode", 100)]:
        text += f'Model: {k}, "Model::m{k}", "{kind}" {{\nProperties70: {{\n'
        for key, values in dict(Translation=[k, 2, 1], Rotation=[turn, 20, 0], Scaling=[k, k, k]).items():
            text += f'P: "Lcl {key}", "Lcl {key}", "", "A", {", ".join(map(str, values))}\n'
        text += "}\n}\n"
    corners = FACES * [1, 1, -1] - [0, 0, 1]
    text += f'Geometry: 10, "Geometry::a", "Mesh" {{\n{fbx_array("Vertices", POINTS)}'
    text += f"{fbx_array('PolygonVertexIndex', corners)}}}\n"
    text += f'Deformer: 20, "Deformer::skin", "Skin" {{\nSkinningType: "{skinning}"\n}}\n'
    for k, weights in [(21, np.linspace(0.1, 1, 8)), (22, np.linspace(0.9, 0.2, 8))]:
        text += f'Deformer: {k}, "SubDeformer::c{k}", "Cluster" {{\n{fbx_array("Indexes", range(8))}'
        text += f"{fbx_array('Weights', weights)}{fbx_array('Transform', np.eye(4))}"
        text += f"{fbx_array('TransformLink', np.eye(4))}}}\n"
    text += 'Deformer: 30, "Deformer::shapes", "BlendShape" {\n}\n'
    text += 'Deformer: 31, "SubDeformer::swell", "BlendShapeChannel" {\nProperties70: {\n'
    text += f'P: "DeformPercent", "Number", "", "A", {percent}\n}}\n{fbx_array("FullWeights", [40, 100])}}}\n'
    for k, offsets in [(32, [0, 0, 1, 0, 1, 0]), (33, [1, 0, 0, 0, 0, 2])]:
        text += f'Geometry: {k}, "Geometry::s{k}", "Shape" {{\n{fbx_array("Indexes", [1, 8])}'
        text += f"{fbx_array('Vertices', offsets)}}}\n"
    second = 46186158000
    text += 'AnimationStack: 90, "AnimStack::go", "" {\nProperties70: {\nP: "LocalStart", "KTime", "Time", "", 0\n'
    text += f'P: "LocalStop", "KTime", "Time", "", {second}\n}}\n}}\nAnimationLayer: 91, "AnimLayer::base", "" {{\n}}\n'
    text += 'AnimationCurveNode: 92, "AnimCurveNode::DeformPercent", "" {\n}\nAnimationCurve: 93, "AnimCurve::", "" {\n'
    text += fbx_array("KeyTime", [0, second]) + fbx_array("KeyValueFloat", [0, 100]) + fbx_array("KeyAttrFlags", [4])
    text += fbx_array("KeyAttrDataFloat", [0] * 4) + fbx_array("KeyAttrRefCount", [2]) + "}\n}\nConnections: {\n"
    links = [(1, 0), (2, 0), (3, 2), (10, 1), (20, 10), (21, 20), (22, 20), (2, 21), (3, 22), (30, 10), (31, 30)]
    text += lines('C: "OO", ', [(f"{a},", b) for a, b in [*links, (32, 31), (33, 31), (91, 90), (92, 91)]])
    return text + 'C: "OP", 92, 31, "DeformPercent"\nC: "OP", 93, 92, "d|DeformPercent"\n' * animated + "}\n"


@pytest.mark.parametrize(("skinning", "percent"), [("Linear", 25), ("DualQuaternion", 75)])
def test_an_fbx_clip_deforms_as_the_library_does(tmp_path, skinning, percent):
    pytest.importorskip("ufbx")
    still = read_scene(save(tmp_path / "still.fbx", fbx_square(skinning, percent, animated=False)))
    clip = read_scene(save(tmp_path / "a.fbx", fbx_square(skinning, 0, animated=True))).clips["go"]()
    assert clip.points(percent / 100) == pytest.approx(still.mesh.vertices, abs=1e-4)
    assert np.abs(clip.points(0) - still.mesh.vertices).max() > 0.1


def test_a_usd_clip_has_its_blend_shapes_and_its_roots_travel(tmp_path):
    pytest.importorskip("pxr")
    identity = listed(np.eye(4)).replace("[", "(").replace("]", ")")
    skinning = """rel skel:skeleton = </Root/Rig>
        int[] primvars:skel:jointIndices = [0] (interpolation = "constant"; elementSize = 1)
        float[] primvars:skel:jointWeights = [1] (interpolation = "constant"; elementSize = 1)
        uniform token[] skel:blendShapes = ["swell"]
        rel skel:blendShapeTargets = </Root/Body/Swell>
        def BlendShape "Swell" {
            uniform vector3f[] offsets = [(0, 0, 1)]
            uniform int[] pointIndices = [4]
        }"""
    text = f"""def SkelRoot "Root" {{
        double3 xformOp:translate.timeSamples = {{1001: (0, 0, 0), 1005: (8, 0, 0)}}
        uniform token[] xformOpOrder = ["xformOp:translate"]
        def Skeleton "Rig" (prepend apiSchemas = ["SkelBindingAPI"]) {{
            uniform token[] joints = ["a"]
            uniform matrix4d[] bindTransforms = [{identity}]
            uniform matrix4d[] restTransforms = [{identity}]
            rel skel:animationSource = </Root/Rig/Go>
            def SkelAnimation "Go" {{
                uniform token[] joints = ["a"]
                float3[] translations.timeSamples = {{1001: [(0, 0, 0)], 1002: [(0, 1, 0)], 1003: [(0, 2, 0)]}}
                quatf[] rotations = [(1, 0, 0, 0)]
                half3[] scales = [(1, 1, 1)]
                uniform token[] blendShapes = ["other", "swell"]
                float[] blendShapeWeights.timeSamples = {{1001: [1, 0], 1005: [1, 1]}}
            }}
        }}
        {usd_mesh(skinning, name="Body", schema="SkelBindingAPI")}
    }}"""
    clip = read_scene(usd(tmp_path / "a.usda", text)).clips["Go"]()
    assert (clip.frames(clip.fps), clip.fps, clip.start) == (5, 24, pytest.approx(1001 / 24))
    assert clip.points(1 / 24) == pytest.approx(POINTS + np.outer(np.arange(9) == 4, [0, 0, 0.25]) + (2, 1, 0))


def test_bones_are_found_under_a_cache_wherever_it_stands_and_whatever_bulges(assets, model, tmp_path):
    poses = [replace(model.skeleton, transforms=transforms) for transforms in walk(model.skeleton)]
    swollen = replace(model, vertices=model.vertices + belly(model))
    smooth = cached(tmp_path / "smooth", assets, IN_A_SET(walking(model)), fps=8)
    shot = cached(tmp_path, assets, IN_A_SET(walking(swollen)), 1001, fps=8)
    assert (len(shot), shot.start, shot.fps) == (8, 1001, 8)
    roles = list(model.skeleton.roles.values())
    for true, frame, unswollen in zip(poses, shot, smooth, strict=True):
        assert frame.vertices == pytest.approx(IN_A_SET(posed(swollen, true).vertices), abs=1e-6)
        assert frame.skeleton.joints[roles] == pytest.approx(IN_A_SET(true.joints[roles]), abs=0.01)
        assert frame.skeleton.joints[roles] == pytest.approx(
            unswollen.skeleton.joints[roles], abs=belly(model).max() / 10
        )


def test_the_floor_is_the_sets_under_a_jump_and_follows_a_climb(assets, model, tmp_path):
    heights = np.concatenate([[0.4] * 8, [0.7, 0.9, 0.7], [0.4] * 12, np.linspace(0.4, 2, 8), [2] * 12])
    soles = model.vertices[:, 1].min()
    shot = cached(tmp_path, assets, [model.vertices + np.array([0, height, 0]) for height in heights], fps=8)
    assert [shot[k].floor - soles for k in (0, 9, -1)] == pytest.approx([0.4, 0.4, 2], abs=1e-6)
    bodies = [posed_body(shot[k], shot.rest) for k in (8, 9)]
    assert path_between(*bodies, Placement(), 1).floors == pytest.approx(soles + 0.4, abs=1e-6)


def test_a_cache_may_have_its_own_units_axes_and_size(assets, model, tmp_path):
    frames = walking(model)
    shot = cached(tmp_path, assets, 100 * Z_UP(1.2 * frames))
    assert shot[3].vertices == pytest.approx(1.2 * frames[3], abs=1e-5)
    assert shot.rest.placement(shot[3].vertices) == pytest.approx(100 * Z_UP(1.2 * frames[3]), abs=1e-3)
    assert posed_body(shot[3], shot.rest).size == pytest.approx(1.2 * model.skeleton.size, rel=0.01)
    assert "units cm, up +z" in shot.rest.notes[-1]
    swimming = Z_UP(frames) - [0, 0, 0.9]
    assert cached(tmp_path, assets, swimming)[3].vertices == pytest.approx(swimming[3], abs=1e-5)


def test_a_shot_is_not_turned_with_a_rest_mesh_that_faces_away(model, tmp_path):
    away = model.moved(Placement(rotation=np.diag([-1.0, 1, -1])))
    glb = write_glb(Mesh.of(away.vertices, away.faces), away.skeleton, away.weights.toarray(), "a")
    frames = IN_A_SET(walking(model))
    shot = load_animated_avatar(save(tmp_path / "a.glb", glb), cache=save_pc2(tmp_path / "a.pc2", frames))
    assert shot[2].vertices == pytest.approx(frames[2], abs=1e-5)


def test_a_pose_on_the_avatars_own_skeleton_keeps_its_sets_floor(assets, model):
    motion = load_motion(assets / "model.glb")
    lowered = replace(motion, from_file=Placement(shift=np.array([0, -2, 0])))
    assert pose(model, motion, 2).floor is None
    assert pose(model, lowered, 2).floor == pytest.approx(model.vertices[:, 1].min() - 2, abs=0.02)
    mended = [clear_limbs(pose(model, own, 2), model) for own in (motion, lowered)]
    assert mended[1].vertices == pytest.approx(mended[0].vertices - [0, 2, 0], abs=0.02) and not mended[1].unmended


def test_a_sparse_cache_has_every_frame_and_a_folder_its_own_numbers_and_mesh(assets, model, tmp_path):
    frames = walking(model)[:3]
    sparse = cached(tmp_path, assets, frames, 1001, 2)
    assert (len(sparse), sparse.start, sparse.timed) == (5, 1001, False)
    assert sparse[1].vertices == pytest.approx(frames[:2].mean(0), abs=1e-6)
    for number, points in enumerate(IN_A_SET(frames), 101):
        save(tmp_path / f"take/body_{number}.obj", write_obj(Mesh.of(points, model.faces)))
    assert len(load_animated_avatar(tmp_path / "take")) == 3
    shot = load_animated_avatar(tmp_path / "take", cache=tmp_path / "take", fps=8)
    assert (len(shot), shot.start) == (3, 101)
    assert shot.rest.placement(shot[2].vertices) == pytest.approx(IN_A_SET(frames[2]), abs=1e-5)


def test_a_walk_with_no_rest_mesh_is_rigged_in_its_mean_pose(model, tmp_path):
    poses = [pose_of(model.skeleton, {"LeftUpLeg": (-a, 0, 0), "RightUpLeg": (a, 0, 0)}) for a in (35, 10, -10, -35)]
    frames = [IN_A_SET(posed(model, replace(model.skeleton, transforms=own)).vertices) for own in poses]
    np.savez(tmp_path / "a.npz", vertices=frames, faces=model.faces, fps=8)
    shot = load_animated_avatar(tmp_path / "a.npz", cache=tmp_path / "a.npz")
    feet = shot.rest.skeleton.moved(shot.rest.skeleton.standard())
    assert feet.at("LeftFoot")[2] == pytest.approx(feet.at("RightFoot")[2], abs=0.03)
    knee = IN_A_SET(poses[0][model.skeleton.roles["LeftLeg"], :3, 3])
    assert shot[0].vertices == pytest.approx(frames[0]) and shot[0].skeleton.at("LeftLeg") == pytest.approx(
        knee, abs=0.06
    )


def test_a_cache_of_another_mesh_names_both_files(assets, model, tmp_path):
    frames = walking(model)[:2]
    with pytest.raises(InputError, match=r"a\.pc2: frame 0 has [\d,]+ vertices, and .*model\.glb has"):
        cached(tmp_path, assets, frames[:, 1:])
    with pytest.raises(InputError, match=r"a\.pc2: it has as many vertices as .*model\.glb, but .* another order"):
        cached(tmp_path, assets, np.random.default_rng(0).permutation(frames, axis=1))
    with pytest.raises(InputError, match=r"a\.pc2: it has no faces"):
        load_animated_avatar(tmp_path / "a.pc2", cache=tmp_path / "a.pc2")
    with pytest.raises(InputError, match=r"tall\.glb: it has no clip .* `cache`"):
        load_animated_avatar(assets / "tall.glb", "walk")
    with pytest.raises(InputError, match=r"model\.glb: no one clip is named 'run'. Set `clip` to one of: walk"):
        load_animated_avatar(assets / "model.glb", "run")
