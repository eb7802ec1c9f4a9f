import json

import pytest

from lobofit.io.folder import Folder
from lobofit.io.references import files_of
from lobofit.io.scenes import read_scene
from tests.lobofit.io.making import POINTS, gltf, image, lines, ply, save, usd, usd_mesh


class Watched(Folder):
    """Storage that is not a disk."""

    def __init__(self, files):
        super().__init__(root="/nowhere")
        self.files = files

    def is_file(self, path):
        return path in self.files

    def names(self, path):
        start = f"{path}/" if path else ""
        return [name.removeprefix(start).split("/")[0] for name in self.files if name.startswith(start)]

    def read(self, path):
        return self.files[path]


def test_fingerprints_and_readers_find_the_same_files(tmp_path):
    maps = [
        "map_Kd ..\\Textures\\CLOTH.png",
        "bump -bm 2 C:\\art\\textures\\b.png",
        "norm ../../secret.png",
        "map_d no.png",
    ]
    files = {
        "materials/a b.mtl": "\n".join(["newmtl m", *maps]).encode(),
        "textures/cloth.png": image(),
        "textures/b.png": b"b",
    }
    files["a.obj"] = f"mtllib Materials/a b.mtl\nusemtl m\n{lines('v ', POINTS)}f 1 2 4\n".encode()
    for name, content in (files | {"../secret.png": b"secret"}).items():
        save(tmp_path / "in" / name, content)
    assert files_of(Folder(tmp_path / "in"), "a.obj") == files_of(Watched(files), "a.obj") == [*files][:3]
    assert read_scene(tmp_path / "in/a.obj").mesh.materials[0].maps == {"colour": image(), "bump": b"b"}
    assert "../secret.png" in files_of(Folder(tmp_path / "in", allow_outside=True), "a.obj")
    (tmp_path / "in/no.png").symlink_to(tmp_path / "secret.png")
    assert "no.png" not in files_of(Folder(tmp_path / "in"), "a.obj")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.gltf",
            json.dumps(gltf(images=[{"uri": "my%20map.png"}, {"uri": "http://127.0.0.1:9/other.png"}])).encode(),
        ),
        ("a.ply", ply().replace("element", "comment TextureFile my map.png\nelement", 1).encode()),
        ("a.fbx", b'Texture: {\nRelativeFilename: "my map.png"\n}'),
        ("a.FBX", b"Kaydara FBX Binary\0\x10RelativeFilenameS\x0a\0\0\0my map.png\0"),
    ],
)
def test_each_format_names_its_textures(name, content):
    assert files_of(Watched({name: content, "my map.png": b"", "other.png": b""}), name) == ["my map.png"]


def test_a_damaged_file_leads_nowhere_but_a_failed_read_is_raised(tmp_path):
    assert files_of(Watched({"a.glb": b"glTF", "a.joints.json": b""}), "a.glb", rigged=True) == []
    assert files_of(Watched({"a.stl": b"", "a.joints.json": b""}), "a.stl", rigged=True) == ["a.joints.json"]
    with pytest.raises(OSError):
        files_of(Folder(tmp_path), "gone.obj")


def test_binary_usd_layers_are_followed_to_the_end(tmp_path):
    pytest.importorskip("pxr")
    save(tmp_path / "parts/red.png", image())
    usd(tmp_path / "parts/cloth.usd", usd_mesh("asset map = @red.png@"), "subLayers = [@../a.usdc@]")
    usd(tmp_path / "parts/all.usdc", 'def "A" (payload = @./cloth.usd@</Cloth>) {\n}')
    usd(tmp_path / "a.usdc", "", "subLayers = [@parts/all.usdc@]")
    assert files_of(Folder(tmp_path), "a.usdc") == ["parts/all.usdc", "parts/cloth.usd", "parts/red.png"]
