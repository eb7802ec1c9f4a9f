import json
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.utils.data import DataLoader

from examples.train_pose_to_cloth import skin, train
from lobofit.io.npz import _BODY
from lobofit.model.avatar import to_world
from lobofit.model.fabric import PRESETS
from lobofit.model.garment import Garment
from lobofit.model.scene import Mesh, Scene
from lobofit.model.space import affine
from lobofit.rig import posing
from pipeline.cli import main
from pipeline.datasets.torch import RefitDataset, collate_fn
from pipeline.worker.training import _parts
from tests.support import ROOT, grid, mean_distance, write_config

_SMPL_ORDER = [0, 10, 18, 1, 11, 19, 2, 12, 20, 3, 13, 21, 4, 6, 14, 5, 7, 15, 8, 16, 9, 17]


def rebuilt_body(sample):
    batch = collate_fn([sample])
    return skin(batch["body_rest_vertices"], batch | {"weights": batch["body_weights"]})[0]


def skinned_cloth(sample):
    batch = collate_fn([sample])
    return skin(batch["rest_positions"], batch)[0]


@pytest.fixture(scope="module")
def posed_run(assets, model, tmp_path_factory):
    """An SMPL body in an AMASS pose, and a body in centimetres with Z up: samples from GLB meshes, and from PLY."""
    folder, rig = tmp_path_factory.mktemp("posed"), model.skeleton
    regressor = rig.joints[_SMPL_ORDER] @ np.linalg.pinv(model.vertices)
    tree = np.array([[row[0] for row in _BODY.values()], range(22)])
    smpl = {"v_template": model.vertices, "f": model.faces, "J_regressor": regressor, "kintree_table": tree}
    weights = model.weights.toarray()
    np.savez(folder / "smpl.npz", **smpl, weights=weights[:, _SMPL_ORDER], shapedirs=0.1 * model.vertices[..., None])
    poses = np.zeros((1, 22, 3))
    poses[0, [0, 1, 4], 0], poses[0, 16, 2] = (np.pi / 2, -0.3, 0.5), -1.6  # the arm goes into the trunk
    np.savez(folder / "amass.npz", poses=poses.reshape(1, -1), trans=[[0.2, 0.1, 1]], mocap_framerate=30)
    to_file = 100 * np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
    np.savez(folder / "cm.npz", vertices=model.vertices @ to_file, faces=model.faces)
    joints = dict(zip(rig.names, (rig.joints @ to_file).tolist(), strict=True))
    (folder / "cm.json").write_text(json.dumps(joints))
    (folder / "pins.txt").write_text("3 5 8")
    skirt = {"mesh": assets / "skirt.obj", "source": assets / "model.glb", "material": "denim", "pinned": "pins.txt"}
    avatars = {"smpl": {"mesh": "smpl.npz", "betas": [0.5]}, "cm": {"mesh": "cm.npz", "joints": "cm.json"}}
    triples = "garment,avatar,pose,frame\nskirt,smpl,rest,0\nskirt,smpl,step,0\nskirt,cm,step,0\n"
    (folder / "triples.csv").write_text(triples)
    more = {"poses": {"rest": None, "step": "amass.npz"}, "triples": "triples.csv", "drape": False, "cycle": False}
    more |= {"body_format": "npz", "previews": False, "report": False}
    config, samples = write_config(folder, assets, own_garments={"skirt": skirt}, own_avatars=avatars, **more), {}
    for kind in ("glb", "ply"):
        assert main(["run", str(config), f"format={kind}"]) == 0
        dataset = RefitDataset(folder / "out", where=["status!=failed"])
        samples |= {(sample["avatar"] + " ply" * (kind == "ply"), sample["pose"]): sample for sample in dataset}
    return samples, poses[0]


def test_the_weights_and_rotations_rebuild_every_posed_body(finished, posed_run):
    samples = [*RefitDataset(finished / "out"), *posed_run[0].values()]
    assert len(samples) == 18
    for sample in samples:
        metre = 1 / float(sample["metres_per_unit"])
        assert torch.allclose(rebuilt_body(sample), sample["body_vertices"], atol=2e-5 * metre)
        assert torch.allclose(sample["weights"].sum(1), torch.ones(len(sample["positions"])), atol=1e-5)
        near = 1e-6 if sample["pose"] == "rest" else 0.03
        assert mean_distance(skinned_cloth(sample), sample["positions"]) < near * metre


def test_a_sample_has_its_source_its_rest_fit_and_what_it_is_made_of(finished, posed_run, skirt):
    rest, step, other = (posed_run[0][key] for key in [("smpl", "rest"), ("smpl", "step"), ("cm", "step")])
    assert torch.allclose(step["rest_positions"], rest["positions"], atol=1e-5)
    for sample in (step, other):
        assert np.allclose(sample["source_positions"], skirt.vertices, atol=1e-5) and sample["metres_per_unit"] == 1
        assert np.array_equal(sample["faces"], skirt.faces) and sample["positions"].shape == skirt.vertices.shape
        assert sample["pinned"].nonzero().ravel().tolist() == [3, 5, 8] and sample["material"] == vars(PRESETS["denim"])
    own = posed_run[0]["cm ply", "step"]
    assert own["up"].tolist() == [0, 0, 1] and own["metres_per_unit"] == pytest.approx(0.01)
    assert np.allclose(own["source_positions"][:, 2], 100 * skirt.vertices[:, 1], atol=1e-3)
    plain = RefitDataset(finished / "out")[0]
    heights = plain["source_positions"][:, 1]
    assert plain["pinned"][heights.argmax()] and heights[plain["pinned"]].min() > heights.max() - 0.1
    assert plain["part_names"] == ["cotton"] and plain["parts"].tolist() == [0] * len(heights)


def test_a_vertex_is_of_the_smallest_part_that_has_it():
    vertices, faces = grid(4)
    lowest = np.flatnonzero((vertices[faces, 1] < 0.4).all(1))
    mesh = replace(Mesh.of(vertices, faces), groups={"hem": lowest, "skirt": np.arange(len(faces))})
    names, parts = _parts(Garment(vertices, faces, scene=Scene(mesh)))
    assert [names[part] for part in parts] == ["hem"] * 8 + ["skirt"] * 8


def test_smpl_parameters_give_the_dressed_body_and_amass_its_own_frame(posed_run):
    samples, poses = posed_run
    step = {name: value.numpy() for name, value in samples["smpl", "step"].items() if torch.is_tensor(value)}
    joints, parents = step["rest_joints"], step["joint_parents"]
    offsets = joints - np.where(parents[:, None] < 0, -step["smpl_trans"], joints[parents])
    world = to_world(affine(Rotation.from_rotvec(step["smpl_pose"]).as_matrix(), offsets), parents)
    body = posing.skin(step["body_rest_vertices"], step["body_weights"], world @ affine(np.eye(3), -joints))
    assert np.allclose(body, step["body_vertices"], atol=2e-5) and step["smpl_betas"].tolist() == [0.5]
    assert np.allclose(step["amass_pose"], poses, atol=1e-6) and np.allclose(step["amass_trans"], [0.2, 0.1, 1])
    assert "amass_pose" not in samples["smpl", "rest"] and "smpl_pose" not in samples["cm", "step"]


def test_an_outfit_or_a_window_is_one_sample(finished):
    inner, outer = RefitDataset(finished / "out", where=["garment=outfit"])
    (outfit,) = RefitDataset(finished / "out", where=["garment=outfit"], outfits=True)
    for layer, own in enumerate([inner, outer]):
        vertices, faces = outfit["layers"] == layer, outfit["layers"][outfit["faces"][:, 0]] == layer
        assert torch.equal(outfit["positions"][outfit["faces"][faces]], own["positions"][own["faces"]])
        assert torch.equal(outfit["weights"][vertices], own["weights"]) and outfit["id"][layer] == own["id"]
        names = (
            np.array(sample["part_names"])[parts]
            for sample, parts in [(outfit, outfit["parts"][vertices]), (own, own["parts"])]
        )
        assert np.array_equal(*names)

    frames, windows = (
        RefitDataset(finished / "out", where=["garment=sway"]),
        RefitDataset(finished / "out", window=3, stride=2),
    )
    assert [window["frame"].tolist() for window in windows] == [[0, 1, 2], [2, 3, 4], [4, 5, 6]]
    for name in ("positions", "body_vertices", "joint_rotations"):
        assert torch.equal(windows[1][name][1], frames[3][name])
    assert torch.equal(windows[1]["weights"], frames[3]["weights"]) and windows[1]["fps"] == frames[3]["fps"]
    both = collate_fn([*RefitDataset(finished / "out", outfits=True, window=4, stride=4)])
    assert both["positions"].shape[:2] == (2, 4) and both["wrinkle_error"].shape == (2, 4, 1)


@pytest.mark.parametrize("outfits", [False, True])
def test_samples_of_all_sizes_are_batched_with_masks(finished, outfits):
    dataset = RefitDataset(finished / "out", outfits=outfits, where=["frame=0"])
    (batch,) = DataLoader(dataset, batch_size=8, collate_fn=collate_fn)
    assert not batch["vertex_mask"].all() and not batch["positions"][~batch["vertex_mask"]].any()
    for k, sample in enumerate(dataset):
        for name, mask in [
            ("weights", "vertex"),
            ("faces", "face"),
            ("body_vertices", "body_vertex"),
            ("joints", "joint"),
        ]:
            assert torch.equal(batch[name][k, batch[f"{mask}_mask"][k]], sample[name])
        assert batch["garment"][k] == sample["garment"] and batch["material"]["friction"][k].max() == 0.3


def test_the_manual_lists_every_field(finished, posed_run):
    batch = collate_fn([posed_run[0]["smpl", "step"]]) | RefitDataset(finished / "out", outfits=True)[0]
    assert not batch.keys() - set(re.findall(r"`(\w+)`", (ROOT / "docs/datasets.md").read_text()))


def test_the_example_beats_plain_skinning_on_frames_that_it_did_not_see(finished, tmp_path):
    assert main(["export", str(finished / "out"), str(tmp_path), "--where", "garment=sway"]) == 0
    skinned, learned = train(str(tmp_path), "sway", "round", "walk", steps=60)
    assert learned < skinned / 2
