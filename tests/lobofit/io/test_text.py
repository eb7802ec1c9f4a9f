"""Names read the same from every kind of file, in every encoding that is supported."""

import pytest

from lobofit.io.files import decode
from lobofit.io.folder import Folder
from lobofit.io.joints import read_joints
from lobofit.io.references import files_of
from lobofit.io.scenes import read_scene
from tests.lobofit.io import making

TRIANGLE = "v 0 0 0\nv 1 0 0\nv 0 1 0\n"
WESTERN = ["Gürtel", "Ärmel", "Größe", "Futter_grün", "décolleté", "Coração", "Puño", "é", "Gürtel «alt» €"]
CHINESE = ["裙子", "棉", "默认织物", "布料_FRONT_2590", "襯衫"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16"]
NAMES = [
    *((name, "cp1252") for name in WESTERN),
    *((name, "gbk") for name in CHINESE),
    *((name, encoding) for name in ("Gürtel", "Größe", "裙子", "юбка") for encoding in UNICODE),
]


@pytest.mark.parametrize(("name", "encoding"), NAMES)
def test_a_name_is_decoded_alone_repeated_or_after_much_ascii(name, encoding):
    for text in (name, f"{name},tall\r\n" * 20 + "\x1a", f"{TRIANGLE * 10_000}g {name}\n"):
        assert decode(text.encode(encoding)) == text


def test_empty_big_endian_and_binary_content():
    assert decode(b"") == ""
    assert decode("\ufeffGröße".encode("utf-16-be")) == "Größe"
    assert "PNG" in decode(making.image([[making.RED]]))


@pytest.mark.parametrize(("name", "encoding"), NAMES)
def test_an_obj_finds_its_material_and_texture_by_name(tmp_path, name, encoding):
    image = making.image([[making.RED]])
    obj = f"mtllib {name}.mtl\n{TRIANGLE}o {name}\nusemtl {name}\nf 1 2 3\n"
    library = f"newmtl {name}\nKd 1 0 0\nmap_Kd C:\\Users\\Administrator\\Desktop\\project\\{name}_basecolor.png\n"
    (tmp_path / "a.obj").write_bytes(obj.encode(encoding))
    (tmp_path / f"{name}.mtl").write_bytes(library.encode(encoding))
    (tmp_path / f"{name}_basecolor.png").write_bytes(image)
    scene = read_scene(tmp_path / "a.obj")
    (material,) = scene.mesh.materials
    assert list(scene.mesh.groups) == [name] and material.name == name
    assert material.textures["colour"].image == image and not scene.notes
    assert files_of(Folder(tmp_path), "a.obj") == [f"{name}.mtl", f"{name}_basecolor.png"]


@pytest.mark.parametrize(("name", "encoding"), [("Hüfte", "latin-1"), ("Hüfte", "utf-16"), ("骨盆", "gbk")])
def test_joints_keep_their_names(tmp_path, name, encoding):
    bvh = f"HIERARCHY\nROOT {name}\n{{\nOFFSET 0 0 0\nCHANNELS 1 Xposition\n}}\nMOTION\nFrames: 1\nFrame Time: 0.1\n0\n"
    joints = f'{{"{name}": [0, 1, 0], "Neck": {{"position": [0, 2, 0], "parent": "{name}"}}}}'
    (tmp_path / "a.bvh").write_bytes(bvh.encode(encoding))
    (tmp_path / "a.json").write_bytes(joints.encode(encoding))
    assert read_scene(tmp_path / "a.bvh").skeleton.names == (name,)
    assert read_joints(tmp_path / "a.json").names == (name, "Neck")
