"""Garments that come with a character, with some of its skin, or away from their place."""

from dataclasses import replace

import numpy as np
import pytest

from lobofit import Garment, InputError, load_avatar, load_garment, refit, save_garment
from lobofit.io.gltf.builder import Builder
from lobofit.io.gltf.write import add_mesh, add_skeleton, add_skin, four_influences
from lobofit.io.obj import write_obj
from lobofit.model.material import Material
from lobofit.model.scene import Mesh, merge
from lobofit.prepare.body import body_of
from lobofit.prepare.undress import undressed
from lobofit.prepare.weights import cloth_weights
from tests.lobofit.io.test_dressed import tube
from tests.support import command, manifest, mean_distance, vertices_of, write_config
from tests.wardrobe import meshed


def character(path, avatar, **meshes):
    """A GLB of meshes by name, on the avatar's skeleton."""
    glb = Builder()
    skin = add_skin(glb, range(len(avatar.skeleton.names)), add_skeleton(glb, avatar.skeleton))
    for name, mesh in meshes.items():
        is_body = len(mesh.vertices) == len(avatar.vertices)
        weights = avatar.weights.toarray() if is_body else cloth_weights(mesh.vertices, mesh.faces, body_of(avatar))
        add_mesh(glb, name, mesh, skin, four_influences(weights))
    path.write_bytes(glb.finish())
    return path


def bare(thing):
    return Mesh.of(thing.vertices, thing.faces)


def skin_between(avatar, low, high, material=None):
    """An exact copy of the skin between two heights."""
    heights = avatar.vertices[avatar.faces, 1]
    mesh = bare(avatar).only(((heights > low) & (heights < high)).all(1))[0]
    return replace(mesh, materials=(Material(material),)) if material else mesh


@pytest.fixture(scope="module")
def clothed(model, skirt, tmp_path_factory):
    return character(tmp_path_factory.mktemp("clothed") / "hero.glb", model, Body=bare(model), Skirt=bare(skirt))


@pytest.fixture(scope="module")
def from_bare_body(clothed, stout):
    source = load_avatar(clothed, exclude=["Skirt"])
    return refit(load_garment(clothed, source, include=["Skirt"]), source, stout).vertices


@pytest.mark.parametrize("way", ["include", "exclude", "its own file"])
def test_a_garment_in_its_source_fits_as_from_the_bare_body(clothed, from_bare_body, assets, stout, way):
    source = load_avatar(clothed)
    if way == "its own file":
        garment = load_garment(assets / "skirt.obj", source)
    else:
        garment = load_garment(clothed, source, **{way: ["Skirt" if way == "include" else "Body"]})
    assert mean_distance(refit(garment, source, stout).vertices, from_bare_body) < 1e-3


def test_a_run_takes_the_garment_off_its_source_too(clothed, from_bare_body, assets, tmp_path):
    garments = {"skirt": {"mesh": clothed, "source": clothed, "include": ["Skirt"]}}
    config = write_config(tmp_path, assets, own_garments=garments, cycle=False, previews=False, report=False)
    assert command("run", config) == 0 and manifest(tmp_path / "out")["status"].tolist() == ["accepted"]
    assert mean_distance(vertices_of(tmp_path / "out")[0], from_bare_body) < 1e-4


def test_what_is_worn_over_the_garment_comes_off_with_it(model, skirt, tmp_path):
    coat = Mesh.of(skirt.vertices * [1.15, 1, 1.15], skirt.faces)
    path = character(tmp_path / "a.glb", model, Body=bare(model), Skirt=bare(skirt), Coat=coat)
    source = load_avatar(path)
    garments = [load_garment(path, source, include=["Skirt"])]
    body = undressed(body_of(source), garments)
    assert len(body.avatar.faces) == len(model.faces) and undressed(body, garments) is body


def test_cloth_that_copies_the_skin_takes_no_skin_off(model, tmp_path):
    tights = skin_between(model, 0.1, 1.0)
    path = character(tmp_path / "a.glb", model, Body=bare(model), Tights=tights)
    body = body_of(model)
    for garment in (load_garment(path, model, include=["Tights"]), Garment(model.vertices, model.faces)):
        assert undressed(body, [garment]) is body


def test_a_whole_character_is_refused_with_its_parts_or_gives_its_clothes(clothed, model, skirt):
    with pytest.raises(InputError, match=r"hero\.glb: it is the avatar .*`include`.*Body, Skirt"):
        load_garment(clothed, load_avatar(clothed))
    assert load_garment(clothed, model).vertices == pytest.approx(skirt.vertices, abs=1e-6)


@pytest.mark.parametrize(("name", "material", "swell"), [("Legs", None, 1), ("Mesh", "AvatarSkin_MAT.003", 1.02)])
def test_skin_in_a_garments_file_is_left_out_unless_included(model, skirt, tmp_path, name, material, swell):
    legs = skin_between(model, 0.1, 0.7, material)
    legs = replace(legs, vertices=legs.vertices * [swell, 1, swell])
    path = character(tmp_path / "a.glb", model, **{name: legs, "Skirt": bare(skirt)})
    garment = load_garment(path, model)
    assert garment.vertices == pytest.approx(skirt.vertices, abs=1e-6)
    assert garment.notes == (f"its skin is left out: {len(legs.faces):,} faces of {name} (see `include`)",)
    assert len(load_garment(path, model, include=["*"]).faces) == len(legs.faces) + len(skirt.faces)


@pytest.mark.parametrize(
    ("name", "material", "swell"),
    [("Tights", None, 1), ("LegWarmers", "skin_suit", 1), ("Legs", "cotton", 1), ("Legs", "snake skin", 1.03)],
)
def test_skin_tight_cloth_is_never_taken_for_skin(model, skirt, tmp_path, name, material, swell):
    tights = skin_between(model, 0.1, 0.7, material)
    tights = replace(tights, vertices=tights.vertices * [swell, 1, swell])
    cotton = replace(bare(skirt), materials=(Material("cotton"),))
    path = character(tmp_path / "a.glb", model, **{name: tights, "Skirt": cotton})
    assert len(load_garment(path, model).faces) == len(tights.faces) + len(skirt.faces)


def test_cloth_just_under_a_whole_avatars_skin_is_kept(model, tmp_path):
    tights = skin_between(model, 0.5, 1.0)
    normals = body_of(model).solid.signed_distances(model.skeleton.standard()(tights.vertices))[1]
    tights = replace(tights, vertices=tights.vertices - 0.0015 * normals)
    (tmp_path / "a.obj").write_bytes(write_obj(merge([("body", bare(model)), ("tights", tights)])))
    assert len(load_garment(tmp_path / "a.obj", model).faces) == len(tights.faces)


def loaded(folder, model, vertices, faces):
    save_garment(folder / "thing.obj", Garment(vertices, faces), vertices, model)
    return load_garment(folder / "thing.obj", model)


@pytest.mark.parametrize(("flare", "behind"), [(0.3, 0.36), (0.8, 0.42)])
def test_a_wide_skirt_behind_its_body_is_never_left_there(model, skirt, tmp_path, flare, behind):
    drop = skirt.vertices[:, 1].max() - skirt.vertices[:, 1:2]
    vertices = skirt.vertices * (1 + (0.2 + flare * drop) * [1, 0, 1])
    faces = skirt.faces
    assert loaded(tmp_path, model, vertices, faces).vertices == pytest.approx(vertices, abs=1e-5)
    with pytest.raises(InputError, match=r"thing\.obj: it is not in its place .* beside the body"):
        loaded(tmp_path, model, vertices - [0, 0, behind], faces)


@pytest.mark.parametrize("gap", [-0.04, -0.02, 0.03])
def test_a_rucksack_stays_where_it_is(model, tmp_path, gap):
    half = np.array([0.14, 0.18, 0.08])
    back = skin_between(model, 1.1, 1.4).vertices[:, 2].min()
    centre = np.array([0, 1.25, back - gap - half[2]])
    box = meshed(lambda p: 0.08 * (np.linalg.norm((p - centre) / half, 6, -1) - 1), centre - 0.25, centre + 0.25, 0.03)
    rucksack = loaded(tmp_path, model, *box)
    assert rucksack.vertices == pytest.approx(box[0], abs=1e-5) and not rucksack.notes


def test_lids_through_the_body_do_not_make_a_garment_misplaced(model, tmp_path):
    vertices, faces = tube(1, 1.02, 1.12, 3, 32)
    waist = skin_between(model, 0.99, 1.15).vertices
    waist = waist[np.abs(waist[:, 0]) < 0.22]
    middle = (waist.min(0) + waist.max(0)) / 2
    vertices[:, ::2] = middle[::2] + vertices[:, ::2] * (np.ptp(waist, axis=0)[::2] / 2 + 0.008)
    ring = np.arange(32)
    lids = [np.column_stack([0 * ring + 96 + k, 64 * k + ring, 64 * k + np.roll(ring, 1)]) for k in (0, 1)]
    vertices = np.vstack([vertices, vertices[:32].mean(0), vertices[64:].mean(0)])
    assert loaded(tmp_path, model, vertices, np.vstack([faces, *lids])).vertices == pytest.approx(vertices, abs=1e-5)
