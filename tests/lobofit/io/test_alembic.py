import os
import sys
from dataclasses import replace

import numpy as np
import pytest

from lobofit import InputError
from lobofit.io.caches import read_frames
from lobofit.io.scenes import read_scene
from lobofit.model.limits import LIMITS
from lobofit.model.material import Material
from lobofit.model.scene import Mesh
from tests.lobofit.io.making import FACES, POINTS, UVS, alembic_sequence, save

abc = pytest.importorskip("alembic3d")
imath = pytest.importorskip("imath")
Geom = abc.AbcGeom
X, Z = np.array([1, 0, 0]), np.array([0, 0, 1])


def integers(values):
    return imath.IntArrayFromBuffer(np.ascontiguousarray(values, np.int32).ravel())


def transform(parent, name, *moves, sampling=0, scale=(1, 1, 1), inherits=True):
    node = Geom.OXform(parent, name, sampling)
    for move in moves or [(0, 0, 0)]:
        sample = Geom.XformSample()
        sample.setTranslation(imath.V3d(*move))
        sample.setScale(imath.V3d(*scale))
        sample.setInheritsXforms(inherits)
        node.getSchema().set(sample)
    return node


def square(parent, name, *samples, sampling=0, kind="PolyMesh"):
    """It faces +Z, so the file has its corners clockwise. A sample is its height and how many triangles it has."""
    node = getattr(Geom, f"O{kind}")(parent, name, sampling)
    for height, count in samples or [(0, 8)]:
        points = imath.V3fArrayFromBuffer((POINTS + height * Z).astype("f4"))
        arrays = points, integers(FACES[:count, ::-1]), integers([3] * count)
        node.getSchema().set(getattr(Geom, f"O{kind}SchemaSample")(*arrays))
    return node


def archive(path, fill):
    """`fill` gets the top object, and a function that adds a sampling from a start and a step in seconds."""
    out = abc.Abc.OArchive(str(path))
    fill(out.getTop(), lambda start, step: out.addTimeSampling(abc.AbcCoreAbstract.TimeSampling(step, start)))
    return path


def test_a_hierarchy_is_read_in_world_space_facing_outwards_with_its_names(tmp_path):
    def fill(top, _):
        outfit = transform(top, "Outfit", (0, 2, 0), scale=(2, 2, 2))
        coat = transform(outfit, "Gürtel".encode("latin-1"), (1, 0, 0))
        hem = square(coat, "Shape").getSchema().createFaceSet("Hem")
        hem.getSchema().set(Geom.OFaceSetSchemaSample(faces := integers([0, 1])))
        square(transform(coat, "Mirrored", scale=(-1, 1, 1)), "Shape", kind="SubD")
        square(transform(outfit, "Loose", inherits=False), "Shape")
        hidden = transform(top, "Hidden")
        Geom.CreateVisibilityProperty(hidden, 0).setValue(0)
        square(hidden, "Shape")
        return faces

    mesh = read_scene(archive(tmp_path / "a.abc", fill)).mesh
    placed = [2 * (POINTS + X) + [0, 2, 0], 2 * (POINTS * [-1, 1, 1] + X) + [0, 2, 0], POINTS]
    assert mesh.vertices == pytest.approx(np.vstack(placed)) and (mesh.faces[:8] == FACES).all()
    a, b, c = mesh.vertices[mesh.faces.T]
    assert (np.cross(b - a, c - a)[:, 2] > 0).all()
    sizes = {name: len(polygons) for name, polygons in mesh.groups.items()}
    assert sizes == {"Gürtel": 8, "Outfit": 24, "Hem": 2, "Mirrored": 8, "Loose": 8}
    assert [mesh.materials[slot].name for slot in mesh.slots[:3]] == ["Hem", "Hem", "default"]


def test_a_cache_follows_its_points_and_its_transforms_at_their_own_times(tmp_path, monkeypatch):
    def fill(top, sampled):
        moves = [(k, 0, 0) for k in range(3)]
        node = transform(top, "Hero", *moves, sampling=sampled(1001 / 24, 1 / 24))
        square(node, "Shape", (0, 8), (4, 8), sampling=sampled(1001 / 24, 2 / 24))

    monkeypatch.setattr("lobofit.io.alembic.read._BLOCK_SAMPLES", 2)
    cache = read_frames(archive(tmp_path / "a.abc", fill), 9)
    assert cache.times.tolist() == [1001, 1002, 1003] and cache.fps == cache.timeline_fps == 24
    for k in range(3):
        assert cache.read(k) == pytest.approx(POINTS + k * X + 2 * k * Z)


def test_a_sequence_comes_back_as_its_mesh_and_its_cache_from_any_path(tmp_path):
    uvs = UVS[FACES.ravel()]
    materials = Material("silk/red"), Material("前片")
    mesh = replace(Mesh.of(POINTS, FACES).with_uvs([uvs, 1 - uvs]), materials=materials, painted=np.arange(8) // 5)
    content = alembic_sequence(range(1001, 1007, 2), 23.976, mesh)
    assert b"_ai_DateWritten=Thu Jan  1 00:00:00 1970" in content
    assert content == alembic_sequence(range(1001, 1007, 2), 23.976, mesh)
    path = save(tmp_path / os.fsdecode(b"-a b#$HOME \xfc[1].ABC"), content)
    back = read_scene(path).mesh
    assert (back.corners[:24] == mesh.corners).all() and [*back.groups] == ["Garment", "silk_red", "前片", "Body"]
    assert np.array(back.uv_sets)[:, :24] == pytest.approx(np.array(mesh.uv_sets))
    assert back.groups["前片"].tolist() == [5, 6, 7]
    cache = read_frames(path, 9)
    assert cache.times.tolist() == [1001, 1003, 1005] and cache.timeline_fps == pytest.approx(23.976)
    assert cache.read(2) == pytest.approx(POINTS + 1005 * Z)


def test_a_cache_needs_several_samples_of_one_topology(tmp_path):
    torn = archive(tmp_path / "torn.abc", lambda top, _: square(transform(top, "Cape"), "Shape", (0, 8), (1, 7)))
    with pytest.raises(InputError, match=r"torn\.abc: the faces of Cape change from frame to frame"):
        read_frames(torn, 9)
    with pytest.raises(InputError, match="no time samples"):
        read_frames(archive(tmp_path / "still.abc", lambda top, _: square(top, "Shape")), 9)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda raw: raw[: len(raw) // 2], "damaged or cut off"),
        (lambda raw: raw[:5] + b"\0" + raw[6:], "never finished"),
        (lambda raw: b"\x89HDF" + raw, "HDF5"),
        (lambda raw: b"X:1\nT:A reel\nK:D\n", "does not begin as an Alembic file"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, damage, cause):
    with pytest.raises(InputError, match=rf"a\.abc: .*{cause}"):
        read_scene(save(tmp_path / "a.abc", damage(alembic_sequence(range(2)))))


@pytest.mark.parametrize(("limit", "read"), [("vertices", read_scene), ("frames", lambda path: read_frames(path, 9))])
def test_it_is_held_to_the_limits(tmp_path, monkeypatch, limit, read):
    path = save(tmp_path / "a.abc", alembic_sequence(range(12)))
    monkeypatch.setitem(LIMITS, limit, 10)
    with pytest.raises(InputError, match=f"12 {limit}, and the limit is 10"):
        read(path)


def test_without_the_extra_it_says_how_to_get_it(tmp_path, monkeypatch):
    path = save(tmp_path / "a.abc", alembic_sequence(range(2)))
    monkeypatch.delitem(sys.modules, "lobofit.io.alembic")
    monkeypatch.setitem(sys.modules, "alembic3d", None)
    with pytest.raises(InputError, match=r"a\.abc: .*lobofit\[alembic\]"):
        read_scene(path)
