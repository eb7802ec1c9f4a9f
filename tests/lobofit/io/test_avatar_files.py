import json
import os
import shutil
import subprocess

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, load_avatar, load_garment, load_motion, pose, save_garment
from lobofit.io.dressed import save_dressed
from lobofit.io.gltf import Document
from lobofit.io.gltf.nodes import _sample
from lobofit.io.npz import _BODY
from lobofit.io.obj import write_obj
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh
from tests.support import Glb


@pytest.fixture
def glb(assets):
    edited = Glb(assets / "model.glb")
    edited.arrays, edited.indices = Document(assets / "model.glb").primitive(edited.primitive)
    return edited


def sparse_morph(glb):
    lowered = (glb.arrays["POSITION"] - np.eye(len(glb.arrays["POSITION"]), 3) * 0.5).astype("f4")
    glb.primitive["attributes"]["POSITION"] = glb.accessor(lowered)
    rows = {"bufferView": glb.view(np.arange(3, dtype="u2").tobytes()), "componentType": 5123}
    few = {"count": 3, "indices": rows, "values": {"bufferView": glb.view(np.eye(3, dtype="f4").tobytes())}}
    glb.json["accessors"].append({"componentType": 5126, "type": "VEC3", "count": len(lowered), "sparse": few})
    glb.primitive["targets"], glb.json["meshes"][0]["weights"] = [{"POSITION": len(glb.json["accessors"]) - 1}], [0.5]


def eight_quantised_weights(glb):
    halves = glb.accessor((glb.arrays["WEIGHTS_0"] * 32767).round().astype("u2"), normalized=True)
    attributes = glb.primitive["attributes"]
    attributes |= {"WEIGHTS_0": halves, "WEIGHTS_1": halves, "JOINTS_1": attributes["JOINTS_0"]}


def turned_in_centimetres(glb):
    root = {
        "children": glb.json["scenes"][0]["nodes"],
        "scale": [100] * 3,
        "rotation": Rotation.from_euler("yx", [180, 90], degrees=True).as_quat().tolist(),
    }
    glb.json["scenes"][0]["nodes"], glb.json["nodes"] = [len(glb.json["nodes"])], [*glb.json["nodes"], root]


def inside_out(glb):
    glb.primitive["indices"] = glb.accessor(glb.indices.reshape(-1, 3)[:, ::-1].ravel().astype("u4"))


def vrm_names(glb):
    known = {"UpLeg": "UpperLeg", "Leg": "LowerLeg", "Arm": "UpperArm", "ForeArm": "LowerArm", "Toe": "Toes"}
    bones = {}
    for k, node in enumerate(glb.json["nodes"][:22]):
        side = next((side for side in ("Left", "Right") if node["name"].startswith(side)), "")
        role, node["name"] = node["name"].removeprefix(side), "?"
        bones[side.lower() + known.get(role, role) if side else role.lower()] = {"node": k}
    glb.json["extensions"] = {"VRMC_vrm": {"humanoid": {"humanBones": bones}}}


def meshopt(glb):
    library = pytest.importorskip("meshoptimizer")
    points, indices = glb.arrays["POSITION"].astype("f4"), glb.indices.astype("u4")
    for accessor, content, mode, stride in [
        (glb.primitive["attributes"]["POSITION"], library.encode_vertex_buffer(points), "ATTRIBUTES", 12),
        (glb.primitive["indices"], library.encode_index_sequence(indices, len(indices), len(points)), "INDICES", 4),
    ]:
        entry = glb.json["accessors"][accessor]
        packed = glb.json["bufferViews"][glb.view(content)] | {
            "mode": mode,
            "byteStride": stride,
            "count": entry["count"],
        }
        glb.json["bufferViews"][entry["bufferView"]] = {"buffer": 1, "extensions": {"EXT_meshopt_compression": packed}}


def draco(glb):
    library = pytest.importorskip("DracoPy")
    content = library.encode(
        glb.arrays["POSITION"], glb.indices.reshape(-1, 3), quantization_bits=20, preserve_order=True
    )
    del glb.json["accessors"][glb.primitive["attributes"]["POSITION"]]["bufferView"]
    glb.primitive["extensions"] = {
        "KHR_draco_mesh_compression": {"bufferView": glb.view(content), "attributes": {"POSITION": 0}}
    }


@pytest.mark.parametrize(
    "edit", [sparse_morph, eight_quantised_weights, turned_in_centimetres, inside_out, vrm_names, meshopt, draco]
)
def test_every_form_of_a_gltf_is_the_same_avatar(glb, model, tmp_path, edit):
    edit(glb)
    avatar = load_avatar(glb.save(tmp_path / "a.glb"))
    assert avatar.vertices == pytest.approx(model.vertices, abs=1e-4) and (avatar.faces == model.faces).all()
    assert avatar.skeleton.roles == model.skeleton.roles
    assert np.abs(avatar.role_weights() - model.role_weights()).max() < 1e-3


@pytest.mark.parametrize("edit", [meshopt, draco])
def test_skin_can_be_removed_from_a_compressed_avatar(glb, model, skirt, tmp_path, monkeypatch, edit):
    monkeypatch.setattr("lobofit.io.dressed.covered", lambda _, faces, *__: np.arange(len(faces)) >= 100)
    edit(glb)
    avatar = load_avatar(glb.save(tmp_path / "a.glb"))
    save_dressed(tmp_path / "b.glb", [skirt], [skirt.vertices], avatar, hide_covered=True)
    mesh = read_scene(tmp_path / "b.glb").mesh
    assert len(mesh.faces) == 100 + len(skirt.faces) and b"_compression" not in (tmp_path / "b.glb").read_bytes()
    assert mesh.vertices[mesh.faces[:100]] == pytest.approx(model.vertices[model.faces[:100]], abs=1e-4)


def test_props_are_left_out_unless_taken_in(glb, model, tmp_path):
    glb.json["nodes"].append({"name": "Hat", "mesh": 0, "scale": [0.1] * 3})
    glb.json["nodes"][5]["children"] = [len(glb.json["nodes"]) - 1]
    path = glb.save(tmp_path / "a.glb")
    assert [len(load_avatar(path, include=names).vertices) / len(model.vertices) for names in ([], ["hat"])] == [1, 2]


def test_a_mesh_that_has_lost_its_skin_gets_an_estimated_rig(glb, model, tmp_path):
    glb.json["nodes"][-1].pop("skin")
    bare = load_avatar(glb.save(tmp_path / "a.glb"))
    assert "estimated" in bare.notes[0] and bare.vertices == pytest.approx(model.vertices, abs=1e-6)


@pytest.mark.parametrize(
    ("cause", "edit"),
    [
        (
            "limit is 10,000,000",
            lambda glb: glb.json["accessors"][glb.primitive["attributes"]["POSITION"]].update(count=10**10),
        ),
        ("own ancestor", lambda glb: glb.json["nodes"][5].update(children=[0])),
        ("a URL", lambda glb: glb.json["buffers"][0].update(uri="http://127.0.0.1:9/body.bin")),
        ("outside its folder", lambda glb: glb.json["buffers"][0].update(uri="../body.bin")),
    ],
)
def test_bad_avatars_name_the_file_and_the_cause(glb, tmp_path, cause, edit):
    edit(glb)
    with pytest.raises(InputError, match=rf"a\.glb: .*{cause}"):
        load_avatar(glb.save(tmp_path / "a.glb"))


def test_gltf_interpolation_follows_the_specification():
    times, line = np.array([0, 2.0]), np.array([[0.0], [4]])
    assert [_sample(times, line, kind, 0.5, False)[0] for kind in ("STEP", "LINEAR")] == [0, 1]
    assert _sample(times, np.array([[9.0], [0], [3], [1], [4], [9]]), "CUBICSPLINE", 1, False) == pytest.approx(2.5)
    rotations = Rotation.from_euler("z", [[0], [120]], degrees=True).as_quat() * [[1], [-1]]
    assert Rotation.from_quat(_sample(times, rotations, "LINEAR", 0.5, True)).as_rotvec(degrees=True) == pytest.approx(
        [0, 0, 30]
    )


def test_a_bare_mesh_takes_a_joints_file_and_gets_weights(model, tmp_path):
    (tmp_path / "body.obj").write_bytes(write_obj(Mesh.of(model.vertices, model.faces)))
    (tmp_path / "body.joints.json").write_text(
        json.dumps(dict(zip(model.skeleton.names, model.skeleton.joints.tolist(), strict=True)))
    )
    avatar = load_avatar(tmp_path / "body.obj")
    assert avatar.skeleton.roles == model.skeleton.roles
    assert avatar.weights[model.vertices[:, 0].argmax(), avatar.skeleton.roles["LeftHand"]] > 0.95


def test_smpl_with_shapes_and_amass_motion(model, tmp_path):
    order = [0, 10, 18, 1, 11, 19, 2, 12, 20, 3, 13, 21, 4, 6, 14, 5, 7, 15, 8, 16, 9, 17]
    points = np.column_stack([model.vertices, np.ones(len(model.vertices))])
    regressor = np.column_stack([model.skeleton.joints[order], np.ones(22)]) @ np.linalg.pinv(points)
    tree = np.array([[row[0] for row in _BODY.values()], range(22)]).astype(np.uint32)
    arrays = {"v_template": model.vertices, "f": model.faces, "J_regressor": regressor, "kintree_table": tree}
    np.savez(
        tmp_path / "smpl.npz",
        **arrays,
        weights=model.weights.toarray()[:, order],
        shapedirs=0.1 * model.vertices[..., None],
        extra=np.array({}),
    )
    avatar = load_avatar(tmp_path / "smpl.npz", betas=[2])
    assert avatar.skeleton.at("LeftHand") == pytest.approx(1.2 * model.skeleton.at("LeftHand"))
    poses = np.zeros((3, 156))
    poses[:, 0], poses[2, 3 * 4] = np.pi / 2, np.pi / 2  # stood up in a world with Z up; then the left knee bends
    for rate in ("mocap_framerate", "mocap_frame_rate"):
        np.savez_compressed(
            tmp_path / "m.npz", poses=poses, trans=np.array([[0, 0, 1], [0, -1, 1], [0, 0, 1]]), **{rate: 120}
        )
        motion = load_motion(tmp_path / "m.npz")
        still, ahead, bent = (pose(model, motion, k).skeleton.at for k in range(3))
        assert motion.fps == 120 and abs(still("LeftHand")[1] - still("LeftArm")[1]) < 0.03
        assert ahead("Hips") - still("Hips") == pytest.approx([0, 0, 1.04], abs=0.03) and bent("LeftFoot")[2] < -0.35
    np.savez(tmp_path / "smpl.npz", **arrays, weights=np.array({}))
    with pytest.raises(InputError, match="pickled"):
        load_avatar(tmp_path / "smpl.npz")


def test_bvh_applies_rotations_in_their_listed_order(tmp_path):
    from benchmarks.pipeline import _bvh

    text = _bvh(1).replace("CHANNELS 1 Xposition", "CHANNELS 3 Xposition Zrotation Xrotation")
    (tmp_path / "m.bvh").write_text(text[:-2].replace("0.1", ".0083333") + "5 90 90\n")
    motion = load_motion(tmp_path / "m.bvh")
    assert motion.fps == 120 and motion.clip.at(0)[motion.rest.roles["Neck"], :3, 3] == pytest.approx([5, 0, 4])


def first_morph(path, name):
    document = Document(path)
    assert document.json["meshes"][0]["extras"]["targetNames"] == [name]
    return document.array(document.json["meshes"][0]["primitives"][0]["targets"][0]["POSITION"])


def test_a_usd_body_is_read_at_rest_on_its_own_skeleton_with_its_clip(model, tmp_path):
    pytest.importorskip("pxr")
    from pxr import Gf, Usd, UsdGeom, UsdSkel, Vt

    stage, rig = Usd.Stage.CreateNew(str(tmp_path / "a.usdc")), model.skeleton.moved(type(model.placement)(100))
    UsdSkel.Root.Define(stage, "/Bag")
    strap = UsdSkel.Skeleton.Define(stage, "/Bag/Rig")
    strap.CreateJointsAttr(["strap"])
    strap.CreateRestTransformsAttr([Gf.Matrix4d()])
    strap.CreateBindTransformsAttr([Gf.Matrix4d()])
    UsdSkel.Root.Define(stage, "/Root").AddTranslateOp().Set((50, 0, 0))
    skeleton, mesh = UsdSkel.Skeleton.Define(stage, "/Root/Rig"), UsdGeom.Mesh.Define(stage, "/Root/Body")
    skeleton.CreateJointsAttr(["/".join(rig.names[j] for j in rig.lineage(k)[::-1]) for k in range(22)])
    local = np.where(
        rig.parents[:, None, None] < 0, rig.transforms, np.linalg.inv(rig.transforms[rig.parents]) @ rig.transforms
    )
    skeleton.CreateBindTransformsAttr(Vt.Matrix4dArray.FromNumpy(rig.transforms[:22].mT.copy()))
    skeleton.CreateRestTransformsAttr(Vt.Matrix4dArray.FromNumpy(local[:22].mT.copy()))
    mesh.CreatePointsAttr(Vt.Vec3fArray.FromNumpy(100 * model.vertices))
    mesh.CreateFaceVertexCountsAttr([3] * len(model.faces))
    mesh.CreateFaceVertexIndicesAttr(model.faces.ravel().tolist())
    binding = UsdSkel.BindingAPI.Apply(mesh.GetPrim())
    binding.CreateSkeletonRel().SetTargets([skeleton.GetPath()])
    binding.CreateJointIndicesPrimvar(False, 22).Set(list(range(22)) * len(model.vertices))
    binding.CreateJointWeightsPrimvar(False, 22).Set(model.weights.toarray()[:, :22].ravel().tolist())
    clip = UsdSkel.Animation.Define(stage, "/Root/Rig/Jump")
    clip.CreateJointsAttr([rig.names[0]])
    for time in (0, 6):
        clip.SetTransforms([Gf.Matrix4d().SetTranslate((0, 200 + time, 0))], time)
    UsdSkel.BindingAPI.Apply(skeleton.GetPrim()).CreateAnimationSourceRel().SetTargets([clip.GetPath()])
    smile = UsdSkel.BlendShape.Define(stage, "/Root/Body/Smile")
    smile.CreateOffsetsAttr([(0, 2, 0)])
    smile.CreatePointIndicesAttr([5])
    binding.CreateBlendShapesAttr(["smile"])
    binding.CreateBlendShapeTargetsRel().SetTargets([smile.GetPath()])
    stage.Save()
    avatar = load_avatar(tmp_path / "a.usdc")
    assert avatar.vertices == pytest.approx(model.vertices + np.array([0.5, 0, 0]), abs=1e-4)
    assert avatar.skeleton.at("Head") == pytest.approx(model.skeleton.at("Head") + np.array([0.5, 0, 0]))
    jump = load_motion(tmp_path / "a.usdc", fps=24)
    assert len(jump) == 7 and jump.at(3).at("Hips") == pytest.approx([0.5, 2.03, 0])
    save_dressed(tmp_path / "a.glb", [], [], avatar)
    assert first_morph(tmp_path / "a.glb", "smile").sum(0) == pytest.approx([0, 0.02, 0], abs=1e-5)
    assert load_motion(tmp_path / "a.glb", fps=24).at(3).at("Hips") == pytest.approx([0.5, 2.03, 0], abs=1e-5)


BLENDER = """
import bpy, numpy, sys
numpy.bool = bool
folder = sys.argv[-1]
for name in ("model", "skirt"):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.context.scene.render.fps = 8
    bpy.ops.import_scene.gltf(filepath=f"{folder}/{name}.glb")
    assert bpy.data.objects[name].modifiers[0].type == "ARMATURE"
    bpy.data.objects[name].shape_key_add(name="Basis")
    bpy.data.objects[name].shape_key_add(name="smile").data[5].co.z += 0.02
    bpy.ops.export_scene.fbx(filepath=f"{folder}/{name}.fbx", add_leaf_bones=False, bake_anim_use_nla_strips=False)
"""


@pytest.mark.skipif(not shutil.which("blender"), reason="Blender is not installed")
def test_blender_opens_our_glb_bound_and_we_read_its_fbx(assets, model, skirt, tmp_path):
    pytest.importorskip("ufbx")
    shutil.copy(assets / "model.glb", tmp_path)
    save_garment(tmp_path / "skirt.glb", skirt, skirt.vertices, model)
    command = [shutil.which("blender"), "-b", "--python-exit-code", "1", "--python-expr", BLENDER, "--", tmp_path]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"PATH": os.defpath})
    assert load_garment(tmp_path / "skirt.fbx", model).vertices.max(0) == pytest.approx(skirt.vertices.max(0), abs=1e-4)
    assert set(load_avatar(tmp_path / "model.fbx").skeleton.roles) == set(model.skeleton.roles)
    save_dressed(tmp_path / "a.glb", [], [], load_avatar(tmp_path / "model.fbx"))
    lift = first_morph(tmp_path / "a.glb", "smile").sum(0)  # turned a little, since it was exported in mid-stride
    assert np.linalg.norm(lift) == pytest.approx(0.02, abs=5e-4) and lift[1] > 0.015
    theirs, ours = (load_motion(tmp_path / f"model.{kind}") for kind in ("fbx", "glb"))
    assert theirs.at(2).at("LeftFoot") == pytest.approx(ours.at(2).at("LeftFoot"), abs=2e-3)


@pytest.mark.skipif(not os.environ.get("LOBOFIT_BODIES"), reason="set LOBOFIT_BODIES: anny's first use takes minutes")
def test_sampled_bodies_follow_their_parameters():
    from lobofit.io.population import sample_body

    short, tall = (sample_body({"age": 0.8, "height": height}).vertices[:, 1].max() for height in (0.2, 0.8))
    assert 1.3 < short < tall - 0.2
