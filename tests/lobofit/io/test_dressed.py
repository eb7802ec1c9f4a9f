import json
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import Garment, InputError, load_avatar, load_motion, pose
from lobofit.collision.surface import Surface
from lobofit.io.caches import read_frames
from lobofit.io.dressed import save_dressed
from lobofit.io.gltf import Document, split
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.read import skinning_matrices
from lobofit.io.gltf.write import add_clip, add_skeleton
from lobofit.io.obj import write_obj
from lobofit.io.output import Animation
from lobofit.io.results import encode, encode_animation
from lobofit.io.scenes import read_scene, select_polygons
from lobofit.model.avatar import Skeleton
from lobofit.model.material import Material
from lobofit.model.scene import Mesh, Scene, skin_matrix
from lobofit.model.space import affine
from lobofit.prepare.coverage import covered
from lobofit.rig.posing import posed, skin
from tests.lobofit.io.making import POINTS, RED, garment_of, image, pixel, rich_gltf, save
from tests.support import Glb, grid


def tube(radius, low, high, rings=2, around=16):
    """Upright, open at both ends, and facing out."""
    ring, k = np.divmod(np.arange(rings * around), around)
    angles, heights = 2 * np.pi * k / around, np.linspace(low, high, rings)[ring]
    a, b = np.arange(len(k) - around), (ring * around + (k + 1) % around)[:-around]
    faces = np.column_stack([a, b, b + around, a, b + around, a + around]).reshape(-1, 3)
    return np.column_stack([radius * np.sin(angles), heights, radius * np.cos(angles)]), faces


@pytest.fixture(scope="module")
def character(assets, tmp_path_factory):
    """The model as a VRM facing backwards, with a texture in a file of its own, UVs and a morph target."""
    folder, glb = tmp_path_factory.mktemp("character"), Glb(assets / "model.glb")
    points = Document(assets / "model.glb").array(glb.primitive["attributes"]["POSITION"]).astype("f4")
    glb.primitive["attributes"]["TEXCOORD_0"] = glb.accessor(points[:, :2].copy())
    glb.primitive["targets"] = [{"POSITION": glb.accessor(0 * points + 0.5, min=[0.5] * 3, max=[0.5] * 3)}]
    glb.json |= {"images": [{"uri": save(folder / "skin.png", image()).name}], "textures": [{"source": 0}]}
    glb.json["materials"][0]["pbrMetallicRoughness"]["baseColorTexture"] = {"index": 0}
    glb.json |= {"extensions": {"VRM": {"materialProperties": [{"name": "skin"}]}}, "extensionsUsed": ["VRM"]}
    glb.json["nodes"].append({"children": [0], "rotation": [0, 1, 0, 0]})
    glb.json["scenes"][0]["nodes"][0] = len(glb.json["nodes"]) - 1
    return load_avatar(glb.save(folder / "hero.vrm"))


@pytest.fixture(scope="module")
def band(model):
    """Cloth that hugs the waist."""
    heights = model.vertices[model.faces, 1]
    mesh = Mesh.of(model.vertices * [1.02, 1, 1.02], model.faces)
    mesh = mesh.only(((np.abs(heights - 1.06) < 0.17) & (np.abs(model.vertices[model.faces, 0]) < 0.2)).all(1))[0]
    return Garment(mesh.vertices, mesh.faces, "band.obj")


@pytest.fixture(scope="module")
def dressed(character, band, tmp_path_factory):
    save_dressed(
        path := tmp_path_factory.mktemp("out") / "a.vrm", [band], [band.vertices], character, hide_covered=True
    )
    return path


@pytest.fixture(scope="module")
def animation(model, assets, band):
    walk, frames = load_motion(assets / "model.glb"), range(2, 7, 2)
    return Animation(
        [band, replace(band, name="outer")],
        lambda k: [band.vertices + 0.1 * k * k, 2 * band.vertices - k],
        model,
        lambda k: pose(model, walk, frames[k]),
        frames,
        8,
    )


def shown(path, name, seconds=None):
    """Where a player puts a skinned mesh, as stored or in the file's clip."""
    document, scene = Document(path), read_scene(path)
    node = document.json["nodes"][scene.skeleton.names.index(name)]
    attributes = document.primitive(document.json["meshes"][node["mesh"]]["primitives"][0])[0]
    world = scene.skeleton.transforms if seconds is None else next(iter(scene.clips.values()))().at(seconds)
    moves = skinning_matrices(document, document.json["skins"][node["skin"]], world)
    return skin(attributes["POSITION"], skin_matrix(attributes["JOINTS_0"], attributes["WEIGHTS_0"], len(moves)), moves)


def test_a_dressed_target_is_its_own_file_with_more_in_it(character, band, dressed):
    before, after = Document(Path(character.name)), Document(dressed)
    assert all(after.json[key] == before.json[key] for key in ("animations", "skins", "textures"))
    assert all(after.json[key][:-1] == before.json[key] for key in ("nodes", "materials"))
    assert all((after.array(k) == before.array(k)).all() for k in range(len(before.json["accessors"])))
    own, was = (document.json["meshes"][0]["primitives"][0] for document in (after, before))
    assert own | {"indices": 0} == was | {"indices": 0, "mode": 4} and pixel(after.image(0))[:3] == RED
    assert [entry["name"] for entry in after.json["extensions"]["VRM"]["materialProperties"]] == ["skin", "default"]
    assert shown(dressed, "band") == pytest.approx(character.placement(band.vertices), abs=1e-5)
    assert np.abs(shown(dressed, "band", 0.25) - shown(dressed, "band")).max() > 0.01


def test_only_skin_well_inside_the_cloth_is_removed(model, dressed):
    mesh = read_scene(dressed).mesh
    gone = np.setdiff1d(model.faces, mesh.faces[select_polygons(mesh, ["model"], "")])
    middle = np.flatnonzero((np.abs(model.vertices[:, :2] - [0, 1.06]) < [0.2, 0.01]).all(1))
    assert np.isin(middle, gone).mean() > 0.9 and np.abs(model.vertices[gone, 1] - 1.06).max() < 0.145


def test_cover_needs_a_margin_and_spares_gaps_and_what_the_head_hides():
    def hidden(body, *layers, head=False):
        cloth = np.vstack([points for points, _ in layers]), np.vstack([f + 32 * k for k, (_, f) in enumerate(layers)])
        return covered(*body, np.full(len(body[0]), head), Surface(*cloth), np.ones(len(body[1]), bool))

    leg = tube(0.05, 0, 1, 21)
    heights = leg[0][leg[1][hidden(leg, tube(0.051, 0.2, 0.8))], 1]
    assert 0.2 < heights.min() <= 0.35 and 0.65 <= heights.max() < 0.8
    assert not hidden(tube(0.05, 0.3, 0.7), tube(0.051, 0, 0.48), tube(0.051, 0.52, 1)).any()  # few, long faces
    teeth = grid(2, 0.01)
    face = np.vstack([leg[0], teeth[0] + [0, 0.5, 0]]), np.vstack([leg[1], teeth[1] + len(leg[0])])
    found = hidden(face, tube(0.051, 0.2, 0.8), head=True)
    assert found.any() and not found[-2:].any()


def test_sheer_cloth_hides_nothing_and_a_posed_fit_is_bound_in_its_pose(character, band, tmp_path):
    sheer = Scene(replace(band.mesh, materials=(Material("voile", (1, 1, 1, 0.5)),)))
    walking = posed(character, load_motion(character.name).at(2))
    points = band.vertices + walking.skeleton.at("Hips") - character.skeleton.at("Hips")
    save_dressed(path := tmp_path / "a.glb", [replace(band, scene=sheer)], [points], walking, hide_covered=True)
    assert len(read_scene(path).mesh.faces) == len(character.faces) + len(band.faces)
    assert shown(path, "band", 0.25) == pytest.approx(character.placement(points), abs=2e-4)


def test_a_target_of_another_format_is_rebuilt_in_metres_with_its_looks(model, band, tmp_path):
    body = Mesh.of(100 * model.vertices, model.faces)
    body = replace(body, uvs=model.vertices[body.corners, :2], materials=(Material("skin"),))
    save(tmp_path / "body.obj", write_obj(body, save(tmp_path / "a.mtl", "newmtl skin\nKd 1 0 0").name))
    joints = dict(zip(model.skeleton.names, (100 * model.skeleton.joints).tolist(), strict=True))
    save(tmp_path / "body.joints.json", json.dumps(joints))
    target = load_avatar(tmp_path / "body.obj")
    save_dressed(path := tmp_path / "a.glb", [band], [band.vertices], target)
    mesh = read_scene(path).mesh
    assert mesh.vertices == pytest.approx(np.vstack([model.vertices, band.vertices]), abs=1e-5)
    assert mesh.materials[0].colour == (1, 0, 0, 1) and mesh.uvs[: len(body.uvs)] == pytest.approx(body.uvs, abs=1e-5)
    with pytest.raises(InputError, match="a VRM if it came as one"):
        save_dressed(tmp_path / "a.vrm", [band], [band.vertices], target)
    with pytest.raises(InputError, match="never overwritten"):
        save_dressed(model.name, [band], [band.vertices], model)


def test_a_sequence_as_one_glb_has_every_frame_and_the_moving_body(animation, tmp_path):
    path = save(tmp_path / "a.glb", encode_animation("a.glb", animation)["a.glb"])
    document, clip = Document(path), read_scene(path).clips["a"]()
    assert (clip.duration, clip.fps) == (0.5, 4)
    for k in range(3):
        assert shown(path, "body", k / 4) == pytest.approx(animation.body(k).vertices, abs=1e-5)
        for layer, sampler in enumerate(document.json["animations"][0]["samplers"][-2:]):
            (part,) = document.json["meshes"][1 + layer]["primitives"]
            shapes = np.array([document.array(morph["POSITION"]) for morph in (part["attributes"], *part["targets"])])
            mixed = np.tensordot([1, *document.array(sampler["output"]).reshape(3, 2)[k]], shapes, 1)
            assert mixed == pytest.approx(animation.cloth(k)[layer], abs=1e-5)


def test_a_clips_quaternions_keep_their_sign_through_a_whole_turn():
    turns = Rotation.from_euler("y", np.arange(0, 720, 30)[:, None], degrees=True).as_matrix()
    poses, parents = affine(turns, np.zeros((len(turns), 3)))[:, None], np.array([-1])
    add_skeleton(glb := Builder(), Skeleton(("root",), parents, poses[0]))
    sampler = add_clip(glb, "spin", np.arange(len(poses)), poses, parents)["samplers"][1]
    view = glb.json["bufferViews"][glb.json["accessors"][sampler["output"]]["bufferView"]]
    keys = np.frombuffer(split(glb.finish())[1], "<f4", 4 * len(poses), view["byteOffset"]).reshape(-1, 4)
    assert (keys[1:] * keys[:-1]).sum(1) == pytest.approx(np.cos(np.radians(15)))


def test_a_sequences_usd_has_the_moving_body_at_its_frames_times(animation, model, band, tmp_path):
    pytest.importorskip("pxr")
    path = save(tmp_path / "a.usd", encode_animation("a.usd", animation)["a.usd"])
    cloth, body = (read_frames(path, len(mesh.vertices)) for mesh in (band, model))
    assert cloth.times.tolist() == [2, 4, 6] and (cloth.timeline_fps, cloth.fps) == (8, 4)
    assert cloth.read(2) == pytest.approx(animation.cloth(2)[1], abs=1e-6)
    assert body.read(1) == pytest.approx(animation.body(1).vertices, abs=1e-6)


VALIDATE = """
const validator = require(process.argv[1]), fs = require("fs");
Promise.all(process.argv.slice(2).map((path) => validator.validateBytes(new Uint8Array(fs.readFileSync(path)))))
  .then((reports) => console.log(JSON.stringify(reports.map((report) => report.issues.messages))));
"""


def test_khronos_validator_finds_no_error(model, dressed, animation, tmp_path):
    if not (validator := os.environ.get("LOBOFIT_GLTF_VALIDATOR")):
        pytest.skip("LOBOFIT_GLTF_VALIDATOR does not name the folder of npm's gltf-validator")
    rich = garment_of(save(tmp_path / "a.gltf", json.dumps(rich_gltf())))
    files = encode("a.glb", rich, POINTS, model) | encode_animation("b.glb", animation)
    command = [
        "node",
        "-e",
        VALIDATE,
        os.path.abspath(validator),
        dressed,
        *(save(tmp_path / k, files[k]) for k in files),
    ]
    reports = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
    assert [[issue for issue in report if issue["severity"] == 0] for report in reports] == [[], [], []]


PLAY = """
import bpy, numpy, sys
numpy.bool = bool
found = {}
for k, path in enumerate(sys.argv[-3:-1]):
    bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.context.scene.render.fps = 8
    bpy.ops.import_scene.gltf(filepath=path)
    bpy.context.scene.frame_set(2)
    for item in (item for item in bpy.data.objects if item.type == "MESH"):
        mesh = item.evaluated_get(bpy.context.evaluated_depsgraph_get()).to_mesh()
        found[f"{item.name}{k}"] = numpy.array([(item.matrix_world @ v.co).xzy for v in mesh.vertices]) * [1, 1, -1]
numpy.savez(sys.argv[-1], **found)
"""


@pytest.mark.skipif(not shutil.which("blender"), reason="Blender is not installed")
def test_blender_plays_a_dressed_target_and_a_sequence(dressed, animation, tmp_path):
    files = (
        shutil.copy(dressed, tmp_path / "a.glb"),
        save(tmp_path / "b.glb", encode_animation("b.glb", animation)["b.glb"]),
    )
    command = [shutil.which("blender"), "-b", "--python-exit-code", "1", "--python-expr", PLAY, "--", *files]
    subprocess.run(
        [*command, tmp_path / "a.npz"], check=True, capture_output=True, env=os.environ | {"PATH": os.defpath}
    )
    played = np.load(tmp_path / "a.npz")
    assert played["band0"] == pytest.approx(shown(dressed, "band", 0.25), abs=1e-4)
    assert played["band1"] == pytest.approx(animation.cloth(1)[0], abs=1e-4)
    assert played["body1"] == pytest.approx(animation.body(1).vertices, abs=1e-4)
