import io
import re
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from PIL import Image

from lobofit import InputError, load_avatar, load_garment, save_garment
from lobofit.io.obj import write_obj
from lobofit.io.ply import write_ply
from lobofit.io.scenes import read_scene
from lobofit.model.scene import Mesh, merge
from lobofit.model.space import Placement

Z_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0.0]])


def negative(text):
    count = text.count(b"\nv ")
    return re.sub(
        rb"(?m)^f .*",
        lambda f: b"f " + b" ".join(b"%d" % (int(w.split(b"/")[0]) - count - 1) for w in f[0].split()[1:]),
        text,
    )


SAVED = {
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
    "old mac": lambda text: text.replace(b"\n", b"\r"),
    "utf-16": lambda text: text.decode().encode("utf-16"),
    "tabs": lambda text: text.replace(b" ", b" \t"),
    "gbk": lambda text: text.replace(b"usemtl", "g 裙子\nusemtl".encode("gbk")),
    "colours": lambda text: re.sub(rb"(?m)^v .*", rb"\g<0> 1 0.5 0 # red", text),
    "continued": lambda text: re.sub(rb"(?m)^(f \S+) ", rb"\1 \\\n", text),
    "negative": negative,
}


@pytest.mark.parametrize("way", SAVED)
def test_however_an_obj_was_saved_it_reads_and_writes_alike(assets, model, skirt, tmp_path, way):
    (path := tmp_path / "é # 1.OBJ").write_bytes(SAVED[way]((assets / "skirt.obj").read_bytes()))
    garment = load_garment(path, model)
    assert (garment.vertices == skirt.vertices).all() and (garment.faces == skirt.faces).all()
    save_garment(tmp_path / "out.obj", garment, garment.vertices + 1, model)
    back = read_scene(tmp_path / "out.obj").mesh
    assert back.vertices == pytest.approx(skirt.vertices + 1) and (back.corners == skirt.mesh.corners).all()
    assert way != "gbk" or list(back.groups) == ["裙子"]


@pytest.mark.parametrize("move", [Placement(1000), Placement(1, Z_UP), Placement(100, Z_UP), Placement(1 / 0.0254)])
def test_units_and_up_are_found(model, sweater, tmp_path, move):
    (tmp_path / "g.obj").write_bytes(write_obj(replace(sweater.mesh, vertices=move(sweater.vertices))))
    assert load_garment(tmp_path / "g.obj", model).vertices == pytest.approx(sweater.vertices, abs=1e-6)


@pytest.fixture
def textured(assets, tmp_path):
    (folder := tmp_path / "in" / "maps").mkdir(parents=True)
    Image.new("RGB", (2, 2), "red").save(folder / "my cloth.png")
    (tmp_path / "secret.png").write_bytes(b"secret")
    (folder.parent / "a b.mtl").write_text(
        "newmtl cotton\nKd 1 0 0\nmap_Kd -s 2 2 1 maps\\my cloth.png\nbump ../secret.png\n"
    )
    text = re.sub(r"mtllib .*", "mtllib a b.mtl\no skirt\nvn 0 0 1", (assets / "skirt.obj").read_text())
    (folder.parent / "g.obj").write_text(text)
    return folder.parent / "g.obj"


@pytest.mark.filterwarnings("ignore::lobofit.io.results.LossWarning")
@pytest.mark.parametrize("kind", ["obj", "glb", "usda", "usdc", "ply", "npz"])
def test_results_keep_order_uvs_and_textures_in_the_targets_units(model, textured, tmp_path, kind):
    garment, target = load_garment(textured, model), replace(model, placement=Placement(100, Z_UP))
    save_garment(out := tmp_path / "out" / f"result.{kind}", garment, garment.vertices, target)
    back = read_scene(out).mesh
    assert back.vertices[: len(garment.vertices)] == pytest.approx(target.placement(garment.vertices), abs=1e-3)
    assert back.vertices[back.faces] == pytest.approx(target.placement(garment.vertices)[garment.faces], abs=1e-3)
    if kind != "npz":
        assert back.uvs[back.fans[0]] == pytest.approx(garment.mesh.uvs[garment.mesh.fans[0]], abs=1e-6)
    if kind not in ("npz", "ply"):
        assert Image.open(io.BytesIO(back.materials[back.slots[0]].maps["colour"])).getpixel((0, 0)) == (255, 0, 0)
    assert not any(file.read_bytes() == b"secret" for file in out.parent.iterdir()) and "secret" in garment.notes[0]
    if kind == "glb":
        assert load_avatar(out).skeleton.joints == pytest.approx(model.skeleton.joints, abs=1e-5)


def test_an_obj_keeps_every_other_line_and_may_bring_outside_files(model, textured, tmp_path):
    garment = load_garment(textured, model, allow_outside=True)
    save_garment(out := tmp_path / "out" / "g.obj", garment, 2 * garment.vertices, model)
    before, after = (
        [line for line in p.read_text().splitlines() if not line.startswith(("v ", "mtllib"))] for p in (textured, out)
    )
    assert before == after and any(file.read_bytes() == b"secret" for file in out.parent.iterdir())
    with pytest.raises(InputError, match="never overwritten"):
        save_garment(textured, garment, garment.vertices, model)


def test_ply_mixes_polygons_and_agrees_with_trimesh(tmp_path, skirt):
    mixed = Mesh(
        np.random.default_rng(0).random((6, 3)),
        np.array([0, 1, 2, 1, 2, 3, 4, 0, 2, 5, 0, 1, 2, 3, 4]),
        np.array([3, 4, 3, 5]),
    )
    (tmp_path / "a.ply").write_bytes(write_ply(mixed))
    assert (read_scene(tmp_path / "a.ply").mesh.faces == mixed.faces).all()
    for encoding in ("ascii", "binary"):
        trimesh.Trimesh(skirt.vertices, skirt.faces, process=False).export(tmp_path / "b.ply", encoding=encoding)
        mesh = read_scene(tmp_path / "b.ply").mesh
        assert mesh.vertices == pytest.approx(skirt.vertices, abs=1e-6) and (mesh.faces == skirt.faces).all()


def test_an_exported_avatar_is_noticed_and_parts_are_chosen_by_name(model, skirt, sweater, tmp_path):
    whole = merge([("body", Mesh.of(model.vertices, model.faces)), ("skirt", skirt.mesh), ("top", sweater.mesh)])
    (path := tmp_path / "all.obj").write_bytes(write_obj(replace(whole, vertices=1000 * whole.vertices - [0, 900, 0])))
    both = load_garment(path, model)
    assert "holds the avatar" in both.notes[-1] and list(both.mesh.groups) == ["skirt", "top"]
    for options in ({"include": ["SK*"]}, {"exclude": ["top", "body"]}):
        assert load_garment(path, model, **options).vertices == pytest.approx(skirt.vertices, abs=1e-5)
    with pytest.raises(InputError, match=r"'coat'.*body, skirt, top"):
        load_garment(path, model, include=["coat"])


BAD = {
    "is empty": lambda text: b"",
    "Git LFS": lambda text: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
    "NaN": lambda text: text + b"v nan 0 0\n",
    "out of range": lambda text: text + b"f 1 2 999999\n",
    "no faces": lambda text: text[: text.index(b"\nvt")],
    "cut off": lambda text: text + b"f 1 2",
    "line 2 ": lambda text: text.replace(b"\nv ", b"\nv 0,5 ", 1),
    "does not sit": lambda text: re.sub(rb"(?m)^v (-?)0\.", rb"v \g<1>7.", text),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_garments_name_the_file_and_the_cause(assets, model, tmp_path, cause):
    (tmp_path / "bad.obj").write_bytes(BAD[cause]((assets / "skirt.obj").read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.obj: .*{cause}"):
        load_garment(tmp_path / "bad.obj", model)
