import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

from lobofit import save_garment
from lobofit.io import images
from lobofit.io.formats import format_of
from lobofit.io.gltf import split
from lobofit.io.results import LossWarning, lost_in
from lobofit.io.scenes import read_scene
from lobofit.model.settings import RESULT_FORMATS
from tests.lobofit.io.making import (
    POINTS,
    RED,
    UVS,
    garment_of,
    image,
    listed,
    normals,
    painted,
    pixel,
    ply,
    rich_gltf,
    save,
    usd,
    usd_mesh,
)


@pytest.fixture
def convert(model, monkeypatch):
    """The mesh that comes back from a result in some format."""
    monkeypatch.setattr("lobofit.io.results.skin_weights", lambda _, v, *__: np.eye(len(v), len(model.skeleton.names)))

    def converted(path, kind):
        if kind.startswith("usd"):
            pytest.importorskip("pxr")
        garment, out = garment_of(path), path.parent / "out" / f"result.{kind}"
        with warnings.catch_warnings(action="ignore", category=LossWarning):
            save_garment(out, garment, garment.vertices, model)
        return read_scene(out).mesh

    return converted


@pytest.fixture
def rich(tmp_path):
    return save(tmp_path / "a.gltf", json.dumps(rich_gltf()))


def looked_up(mesh, role="colour"):
    """Where each vertex lands on a texture, with v upwards."""
    texture = mesh.materials[0].textures[role]
    return texture.transform(mesh.at_vertices(mesh.uv_sets[texture.uv_set]))


def value(material, role):
    texture = material.textures[role]
    return pixel(texture.image)["rgba".index(texture.channel or "r")]


@pytest.mark.parametrize("kind", ["glb", "usda", "obj"])
def test_a_gltfs_textures_land_where_they_did(convert, rich, kind):
    mesh, (u, v), cos, sin = convert(rich, kind), (UVS / 4 * [4, 2]).T, np.cos(0.3), np.sin(0.3)
    right = np.column_stack([cos * u + sin * v + 0.5, 1 - (cos * v - sin * u + 0.25)])
    material = mesh.materials[0]
    assert looked_up(mesh) == pytest.approx(right, abs=1e-6) and pixel(material.maps["colour"])[:3] == RED
    assert (
        material.colour == (1, 0.5, 1, 0.75) and material.emissive == (0, 0.5, 0) and value(material, "opacity") == 51
    )
    assert mesh.colours[0] == pytest.approx([0.2, 0.4, 0.6, 0.8][: 3 if kind == "obj" else 4])
    assert (material.roughness, material.metallic) == (0.5, 0.25)
    if kind != "obj":
        assert [value(material, role) for role in ("occlusion", "roughness", "metallic")] == [10, 20, 30]
        assert looked_up(mesh, "normal") == pytest.approx(UVS * [1, -1] + [0, 1])
        assert material.textures["colour"].wrap == ("mirror", "clamp") and material.cutoff == 0.25
        assert material.textures["normal"].strength == 0.5


def test_a_glb_keeps_all_of_a_gltf_material(convert, rich):
    before, after = read_scene(rich).mesh.materials[0], convert(rich, "glb").materials[0]
    assert {role: replace(t, image=pixel(t.image)) for role, t in before.textures.items()} == {
        role: replace(t, image=pixel(t.image)) for role, t in after.textures.items()
    }
    document = split((rich.parent / "out/result.glb").read_bytes())[0]
    assert document["materials"][0]["extensions"]["KHR_materials_sheen"]["sheenColorFactor"] == [0.5, 0.25, 1]
    assert sorted(document["extensionsUsed"]) == ["KHR_materials_sheen", "KHR_texture_transform"]


def test_what_a_format_cannot_hold_is_named(model, rich, tmp_path):
    garment = garment_of(rich)
    lost = {kind: lost_in(f"a.{kind}", garment) for kind in RESULT_FORMATS if format_of(f"a.{kind}").write}
    assert len(lost) == len(RESULT_FORMATS) and lost["glb"] is None
    assert lost["usd"] == "left out of the USD result: KHR_materials_sheen, nearest-pixel filtering"
    assert all(words in lost["obj"] for words in ("vertex alpha", "UV sets", "cutoffs", "turned apart", "mirrored"))
    assert "colour textures" in lost["abc"] and "UV sets" not in lost["abc"]
    assert "normal textures" in lost["ply"] and "colour textures" in lost["npz"]
    with pytest.warns(LossWarning, match=r"b\.ply: left out of the PLY result: .*sheen"):
        save_garment(tmp_path / "b.ply", garment, POINTS, model)


@pytest.mark.parametrize("kind", ["glb", "usda"])
def test_mtl_options_and_maps(convert, tmp_path, kind):
    save(tmp_path / "red.tga", image(kind="TGA")), save(tmp_path / "grey.png", image([[51]]))
    options = "-clamp on -s 4 2 1 -o 0.5 -0.25"
    path = painted(tmp_path, f"MAP_KD {options} red.tga\nmap_d {options} grey.png\nTr 0.25\nNs 250\nmap_Pr grey.png")
    material = (mesh := convert(path, kind)).materials[0]
    assert looked_up(mesh) == pytest.approx(UVS * [4, 2] + [0.5, -0.25]) and material.colour == (1, 1, 1, 0.75)
    assert pixel(material.maps["colour"])[:3] == RED and material.textures["colour"].wrap == ("clamp", "clamp")
    assert [value(material, role) for role in ("opacity", "roughness")] == [51, 51] and material.metallic == 0
    assert lost_in(f"a.{kind}", garment_of(path)) is None
    odd = garment_of(painted(tmp_path, "map_Ks -mm 0 2 grey.png\nmap_Kd a.obj"))
    assert all(words in lost_in(f"a.{kind}", odd) for words in ("map_ks", "-mm", "damaged")) and not lost_in(
        "a.obj", odd
    )


def test_a_bump_map_becomes_normals_unless_it_is_one(convert, tmp_path):
    def normal(pixels):
        save(tmp_path / "b.png", image(pixels))
        return pixel(convert(painted(tmp_path, "map_Bump -bm 100 b.png"), "glb").materials[0].maps["normal"], (1, 1))[
            :3
        ]

    ramp = np.tile([0, 100, 200], (3, 1))
    assert normal(0 * ramp + 51) == (128, 128, 255) and normal(np.tile([90, 128, 240], (3, 3, 1))) == (90, 128, 240)
    assert normal(ramp)[0] < 100 and normal(ramp)[1] == 128  # it rises to the right, so it faces left
    assert normal(ramp.T)[1] > 156  # it rises down the image, so it faces up


def test_usd_uv_sets_wrapping_and_packed_textures(convert, tmp_path):
    utilities = pytest.importorskip("pxr.UsdUtils")
    sets = {"st": UVS / 4, "weave": UVS}
    more = "".join(f'texCoord2f[] primvars:{k} = {listed(v)} (interpolation = "vertex")\n' for k, v in sets.items())
    more += """rel material:binding = </Cloth/M>\ndef Material "M" {
        token outputs:surface.connect = </Cloth/M/S.outputs:surface>\nstring inputs:set = "weave"
        def Shader "S" {\nuniform token info:id = "UsdPreviewSurface"\ntoken outputs:surface
            color3f inputs:diffuseColor.connect = </Cloth/M/T.outputs:rgb>\n}
        def Shader "T" {\nuniform token info:id = "UsdUVTexture"\nasset inputs:file = @./maps/red.png@
            token inputs:wrapT = "mirror"\nfloat2 inputs:st.connect = </Cloth/M/U.outputs:result>\nfloat3 outputs:rgb\n}
        def Shader "U" {\nuniform token info:id = "UsdPrimvarReader_float2"\nfloat2 outputs:result
            string inputs:varname.connect = </Cloth/M.inputs:set>\n}\n}"""
    save(tmp_path / "in/parts/maps/red.png", image())
    usd(tmp_path / "in/parts/cloth.usda", usd_mesh(more))
    loose = usd(tmp_path / "in/a.usdc", "", "subLayers = [@parts/cloth.usda@]")
    utilities.CreateNewUsdzPackage(str(loose), str(tmp_path / "a.usdz"))
    for path, kind in [(loose, "usdc"), (tmp_path / "a.usdz", "glb")]:
        texture = (mesh := convert(path, kind)).materials[0].textures["colour"]
        assert looked_up(mesh) == pytest.approx(UVS) and len(mesh.uv_sets) == 2 and mesh.materials[0].colour == (1,) * 4
        assert pixel(texture.image)[:3] == RED and texture.wrap == ("repeat", "mirror")


@pytest.mark.parametrize(
    ("kind", "stored", "right"),
    [
        ("float", np.divide(RED, 255), RED),
        ("double", RED, RED),
        ("ushort", np.multiply(RED, 257), RED),
        ("uint8", (1, 1, 0), (1, 1, 0)),
        ("uchar", (*RED, 128), (*RED, 128)),
    ],
)
def test_ply_colours_keep_their_value_in_every_result(convert, tmp_path, kind, stored, right):
    path = save(tmp_path / "a.ply", ply([(kind, c) for c in ("red", "green", "blue", "alpha")[: len(stored)]], stored))
    for result in ("ply", "glb", "npz", "usdc"):
        assert 255 * convert(path, result).colours[4] == pytest.approx(right, abs=0.01)
    assert split((tmp_path / "out/result.glb").read_bytes())[0]["materials"][0].get("alphaMode") == {4: "BLEND"}.get(
        len(right)
    )


def test_a_ply_keeps_its_one_texture(convert, tmp_path):
    save(tmp_path / "red.png", image())
    assert pixel(convert(painted(tmp_path, "map_Kd red.png"), "ply").materials[0].maps["colour"])[:3] == RED


def test_an_fbx_keeps_its_textures_place_and_faces_out_though_mirrored(tmp_path):
    pytest.importorskip("ufbx")
    text = """; FBX 7.4.0 project file\nFBXHeaderExtension: {\nFBXVersion: 7400\n}\nObjects: {
    Geometry: 1, "Geometry::", "Mesh" {\nVertices: *9 {\na: 0,0,0,1,0,0,0,1,0\n}\nPolygonVertexIndex: *3 {\na: 0,1,-3\n}
        LayerElementUV: 0 {\nMappingInformationType: "ByPolygonVertex"\nReferenceInformationType: "Direct"
            UV: *6 {\na: 0,0,1,0,0,1\n}\n}\n}
    Model: 2, "Model::cloth", "Mesh" {\nProperties70: {\nP: "Lcl Scaling", "Lcl Scaling", "", "A", -1, 1, 1\n}\n}
    Material: 3, "Material::wool", "" {\nShadingModel: "phong"
        Properties70: {\nP: "Opacity", "double", "", "", 0.5\n}\n}
    Texture: 4, "Texture::", "" {\nRelativeFilename: "maps\\red.png"\nProperties70: {
        P: "Scaling", "Vector", "", "A", 4, 2, 1\nP: "WrapModeV", "enum", "", "", 1\n}\n}\n}
    Connections: {\nC: "OO", 2, 0\nC: "OO", 1, 2\nC: "OO", 3, 2\nC: "OP", 4, 3, "DiffuseColor"\n}\n"""
    save(tmp_path / "maps/red.png", image())
    mesh = read_scene(save(tmp_path / "a.fbx", text)).mesh
    assert looked_up(mesh).tolist() == [[0, 0], [4, 0], [0, 2]] and normals(mesh).tolist() == [[0, 0, 0.5]]
    assert mesh.materials[0].colour == (1, 1, 1, 0.5) and mesh.materials[0].textures["colour"].wrap == (
        "repeat",
        "clamp",
    )


def test_converted_images_are_cached_up_to_a_number_of_bytes():
    small = image(kind="BMP")
    converted = images.portable(small)
    assert images.portable(small) is converted
    # Padded images stand in for large ones. The cache keeps its sources alive, so they count against its bound.
    for extra in range(5):
        assert images.readable(small + bytes(images._CACHE_BYTES // 4 + extra))
    held = sum(len(part) for key in images._CACHE for part in key if isinstance(part, bytes))
    again = images.portable(small)
    images._CACHE.clear()
    assert images._CACHE_BYTES // 2 < held <= images._CACHE_BYTES
    assert again == converted and again is not converted
