from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lobofit import InputError, load_avatar, save_garment
from lobofit.io.gltf import split
from lobofit.io.obj import write_obj
from lobofit.io.scenes import read_scene, select_polygons
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from tests.lobofit.io.making import (
    FACES,
    POINTS,
    UVS,
    embedded,
    garment_of,
    gltf,
    lines,
    listed,
    normals,
    ply,
    save,
    save_gltf,
    usd,
    usd_mesh,
)
from tests.support import Glb

U = np.array([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3.0]]) @ np.eye(2, 3)


@pytest.mark.parametrize("seed", range(40))
def test_any_simple_polygon_is_covered_once(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([4, 5, 9, 40])
    angles = (np.arange(count) + 0.9 * rng.random(count)) * 2 * np.pi / count
    flat = rng.uniform(0.1, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    turn = Rotation.random(rng=rng)
    mesh = Mesh.of(turn.apply(flat), np.arange(count)[None]).checked()
    areas = normals(mesh) @ turn.apply([0, 0, 1])
    assert len(areas) == count - 2 and areas.min() > -1e-12
    assert areas.sum() == pytest.approx(np.cross(flat, np.roll(flat, -1, 0))[:, 2].sum() / 2)
    assert (replace(mesh, vertices=rng.random((count, 3))).faces == mesh.faces).all()
    assert normals(mesh.flipped(True)) == pytest.approx(-normals(mesh))


def test_a_polygon_with_a_bridged_hole_or_straight_corners():
    ring = np.array([[0, 0], [2, 0], [4, 0], [4, 4], [0, 4], [1, 1], [1, 3], [3, 3], [3, 1.0]]) @ np.eye(2, 3)
    areas = normals(Mesh.of(ring, np.array([[0, 1, 2, 3, 4, 0, 5, 6, 7, 8, 5]])))[:, 2]
    assert areas.min() >= 0 and areas.sum() == 12


def test_no_corner_of_a_huge_polygon_gets_many_triangles():
    angles = np.arange(1000) * np.pi / 500
    mesh = Mesh.of(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), np.arange(1000)[None])
    assert np.bincount(mesh.faces.ravel()).max() <= 20 and normals(mesh)[:, 2].min() > 0


@pytest.mark.parametrize("kind", ["obj", "ply", "off", "usda"])
def test_every_format_with_polygons_covers_a_concave_one_once(tmp_path, kind):
    path, faces = tmp_path / f"a.{kind}", [range(8)]
    if kind == "usda":
        pytest.importorskip("pxr")
        usd(path, usd_mesh(points=U, faces=faces))
    else:
        off = f"OFF # a U\n8 1 0\n{lines('', U)}{lines('8 ', faces)}"
        save(path, {"obj": lines("v ", U) + lines("f ", [range(1, 9)]), "ply": ply((), (), U, faces), "off": off}[kind])
    assert np.abs(normals(read_scene(path).mesh)).sum() == 7


def test_stl_as_text_and_binary(tmp_path):
    import trimesh

    for kind in ("stl", "stl_ascii"):
        mesh = read_scene(save(tmp_path / "a.stl", trimesh.Trimesh(POINTS, FACES).export(file_type=kind))).mesh
        assert (mesh.vertices[mesh.faces] == POINTS[FACES]).all()


def test_a_face_in_several_groups_is_in_each_and_stays_so(tmp_path):
    text = f"o all\n{lines('v ', POINTS)}g trim hem\n{lines('f ', FACES[:2] + 1)}g hem\n{lines('f ', FACES[2:5] + 1)}"
    mesh = read_scene(save(tmp_path / "a.obj", text)).mesh
    again = read_scene(save(tmp_path / "b.obj", write_obj(mesh))).mesh
    for each in (mesh, again):
        assert [select_polygons(each, [name], "").sum() for name in ("trim", "hem", "all")] == [2, 5, 5]
    assert select_polygons(mesh, ["trim hem"], "").sum() == 2


def test_primitives_on_one_accessor_share_their_vertices(tmp_path):
    parts = [{"attributes": {"POSITION": 0}, "indices": 2 + k, "material": k} for k in range(2)]
    halves, materials = FACES.reshape(2, -1, 1), [{"name": "a"}, {"name": "b"}]
    for meshes in ([{"primitives": parts}], [{"primitives": [part]} for part in parts]):
        nodes = [{"mesh": k} for k in range(len(meshes))]
        scene = read_scene(save_gltf(tmp_path, *halves, meshes=meshes, materials=materials, nodes=nodes))
        assert (scene.mesh.vertices == POINTS).all() and (scene.mesh.faces == FACES).all()
        assert scene.weights.shape[0] == 9 and scene.mesh.slots.tolist() == [0] * 4 + [1] * 4


def test_gltf_instances_are_all_read_and_mirrored_ones_face_the_same_way(tmp_path):
    copies = {"EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": 2, "SCALE": 3}}}
    nodes = [{"mesh": 0, "translation": [0, 0, 5], "extensions": copies}, {"mesh": 0, "scale": [1, -1, 1]}]
    arrays = [[0, 0, 0.0], [0, 0, 1]], [[1, 1, 1.0], [-2, 1, 1]], UVS
    mesh = read_scene(save_gltf(tmp_path, *arrays, nodes=nodes, attributes={"TEXCOORD_0": 4})).mesh
    assert mesh.vertices[8::9].tolist() == [[1, 1, 5], [-2, 1, 6], [1, -1, 0]] and (normals(mesh)[:, 2] > 0).all()
    assert mesh.uvs[:, 0] == pytest.approx(UVS[mesh.corners % 9, 0])


def test_usd_instances_handedness_and_mirrors(tmp_path):
    pytest.importorskip("pxr")
    mirror = 'float3 xformOp:scale = (-1, 1, 1)\nuniform token[] xformOpOrder = ["xformOp:scale"]\n'
    left = 'uniform token orientation = "leftHanded"\n'
    text = usd_mesh(mirror, name="A") + usd_mesh(left, faces=FACES[:, ::-1], name="B")
    text += usd_mesh(left + mirror, faces=FACES[:, ::-1], name="C") + usd_mesh(
        'token visibility = "invisible"', name="D"
    )
    text += f"""def PointInstancer "Buttons" {{\nrel prototypes = </Buttons/Kept/Cloth>\nint[] protoIndices = [0, 0, 0]
        point3f[] positions = {listed(np.outer([1, 2, 3], [0, 0, 1]))}\nint64[] invisibleIds = [1]
        over "Kept" {{\n{usd_mesh()}}}\n}}"""
    mesh = read_scene(usd(tmp_path / "a.usda", text)).mesh
    assert mesh.vertices[8::9].tolist() == [[-1, 1, 0], [1, 1, 0], [-1, 1, 0], [1, 1, 1], [1, 1, 3]]
    assert (normals(mesh)[:, 2] > 0).all()


def test_a_usd_file_that_changed_is_read_anew(tmp_path):
    pytest.importorskip("pxr")
    from pxr import Usd

    held = Usd.Stage.Open(str(usd(tmp_path / "a.usda", usd_mesh())))
    assert read_scene(usd(tmp_path / "a.usda", usd_mesh(points=2 * POINTS))).mesh.vertices.max() == 2 and held


def test_an_unknown_extension_is_refused_only_if_required(tmp_path):
    assert read_scene(save_gltf(tmp_path, extensionsUsed=["ACME_cloth"])).mesh
    with pytest.raises(InputError, match="requires the extension ACME_cloth"):
        read_scene(save_gltf(tmp_path, extensionsRequired=["KHR_materials_sheen", "ACME_cloth"]))


@pytest.mark.parametrize(
    ("stored", "right"),
    [
        (np.uint8([80, 80, 256 - 40, 255]), np.divide([200, 40, 40, 255], 255)),
        (np.uint16([500, 100, 65536 - 50, 512 + 255]), np.divide([650, 450, 450, 511], 1023)),
    ],
)
def test_meshopt_colours(tmp_path, stored, right):
    packed = pytest.importorskip("meshoptimizer").encode_vertex_buffer(np.tile(stored, (9, 1)))
    whole = gltf(attributes={"COLOR_0": 2})
    whole["buffers"].append({"uri": embedded(packed)})
    view = dict(buffer=1, byteLength=len(packed), byteStride=stored.nbytes, count=9, mode="ATTRIBUTES", filter="COLOR")
    whole["bufferViews"].append({"extensions": {"KHR_meshopt_compression": view}})
    kind = {"componentType": 5119 + 2 * stored.itemsize, "normalized": True, "type": "VEC4"}
    whole["accessors"].append({"bufferView": 2, "count": 9} | kind)
    assert read_scene(save_gltf(tmp_path, **whole)).mesh.colours[8] == pytest.approx(right, abs=1e-4)
    view["filter"] = "WAVELET"
    with pytest.raises(InputError, match="filter WAVELET"):
        read_scene(save_gltf(tmp_path, **whole))


def test_of_two_characters_in_a_file_one_is_the_avatar_and_the_other_can_be_chosen(assets, model, tmp_path):
    glb = Glb(assets / "model.glb")
    nodes, count = glb.json["nodes"], len(glb.json["nodes"])
    nodes += [node | {"children": [k + count for k in node.get("children", [])]} for node in nodes]
    nodes[count]["translation"], nodes[-1] = (
        np.add(nodes[0]["translation"], [2, 0, 0]).tolist(),
        nodes[-1] | {"skin": 1, "name": "twin"},
    )
    glb.json["skins"].append(glb.json["skins"][0] | {"joints": [k + count for k in glb.json["skins"][0]["joints"]]})
    glb.json["scenes"][0]["nodes"] += [count, 2 * count - 1]
    first = load_avatar(path := glb.save(tmp_path / "a.glb"))
    assert first.vertices == pytest.approx(model.vertices) and "twin" in first.notes[0]
    second = load_avatar(path, include=["twin"], exclude=["model"])
    assert second.skeleton.at("LeftHand") == pytest.approx(model.skeleton.at("LeftHand") + np.array([2, 0, 0]))


@pytest.mark.parametrize(("target", "scale"), [("body.fbx", 1), ("made from arrays", 1), ("body.vrm", 100)])
def test_a_glb_is_in_metres_with_y_up_unless_its_target_is_a_gltf(model, tmp_path, target, scale):
    space = Placement(100, Rotation.from_euler("x", 90, degrees=True).as_matrix())
    garment = garment_of(save_gltf(tmp_path, materials=[{"pbrMetallicRoughness": {}}]))
    save_garment(out := tmp_path / "b.glb", garment, POINTS, replace(model, name=target, placement=space))
    scene, kept = read_scene(out), space if scale > 1 else Placement()
    assert scene.mesh.vertices == pytest.approx(kept(POINTS), abs=1e-4 * scale)
    assert scene.skeleton.joints[0] == pytest.approx(kept(model.skeleton.joints[0]), abs=1e-4)
    assert split(out.read_bytes())[0]["accessors"][1]["count"] == 9
