import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, cKDTree
from scipy.spatial.transform import Rotation

from lobofit import Garment, InputError, alter, load_garment, save_garment, subdivide_layers
from lobofit.collision.exact import self_crossings
from lobofit.collision.surface import Surface
from lobofit.io.indices import resolve_fit, resolve_pins
from lobofit.io.obj import Statements, read_obj
from lobofit.io.scenes import read_scene
from lobofit.mesh import topology
from lobofit.mesh.repair import defects, working_copy
from lobofit.mesh.tessellation import side_lengths
from lobofit.model.material import Material
from lobofit.model.scene import Mesh, Scene
from lobofit.prepare.body import body_of
from tests.support import grid


def tube(sides=12, rings=3, radius=0.1, height=0.2, turn=0.0):
    angles, heights = np.meshgrid((np.arange(sides) + turn) * 2 * np.pi / sides, np.linspace(0, height, rings))
    vertices = np.stack([radius * np.sin(angles), heights, radius * np.cos(angles)], -1).reshape(-1, 3)
    ids = np.arange(len(vertices)).reshape(rings, sides)
    after = np.roll(ids, -1, 1)
    quads = np.stack([ids[:-1], after[:-1], after[1:], ids[1:]], -1).reshape(-1, 4)
    return Garment(vertices, Mesh.of(vertices, quads).faces, "tube")


def patch(seed, count=25, bumps=0.0):
    """A square of random triangles, from slivers to large ones."""
    rng = np.random.default_rng(seed)
    flat = 0.2 * np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], 0.02 + 0.96 * rng.random((count, 2)) ** 2])
    return Garment(np.column_stack([flat, bumps * np.sin(25 * flat).prod(1)]), Delaunay(flat).simplices.astype(int))


def together(*garments):
    return Garment(*topology.concatenate_meshes((garment.vertices, garment.faces) for garment in garments))


def radii(garment):
    return np.linalg.norm(garment.vertices[:, [0, 2]], axis=1)


def border_length(garment):
    copy = working_copy(garment.vertices, garment.faces)
    ends = copy.vertices[topology.boundary_edges(topology.sides(copy.faces))]
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum()


def crossing_count(garment):
    copy = working_copy(garment.vertices, garment.faces)
    return len(self_crossings(copy.vertices, copy.faces))


@pytest.mark.parametrize("seed", range(5))
def test_any_flat_mesh_gets_even_triangles_of_the_length_and_keeps_its_outline(seed):
    coarse, length = patch(seed), 0.005 + 0.001 * seed
    fine = alter(coarse, subdivide=length)
    sides, areas = side_lengths(fine.vertices, fine.faces), topology.face_areas(fine.vertices, fine.faces)
    assert np.array_equal(fine.vertices[: len(coarse.vertices)], coarse.vertices)
    assert areas.sum() == pytest.approx(0.04) and border_length(fine) == pytest.approx(0.8)  # so no T-junction
    assert (topology.face_normals(fine.vertices, fine.faces)[:, 2] > 0.999).all()
    assert not any(defects(fine.vertices, fine.faces).values())
    assert np.average(sides.mean(1), weights=areas) == pytest.approx(length, rel=0.15) and sides.max() < 2.5 * length
    assert np.percentile(4 * 3**0.5 * areas / (sides**2).sum(1), 5) > 0.6  # 1 if equilateral
    assert alter(fine, subdivide=length).vertices is fine.vertices
    assert np.array_equal(alter(coarse, subdivide=length).faces, fine.faces)


def test_a_coarse_tube_becomes_round_and_a_box_stays_a_box():
    assert radii(alter(tube(), subdivide=0.01)) == pytest.approx(0.1, abs=1e-3)  # its flat faces are 3.4 mm in
    corners = 0.05 * np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    box = alter(Garment(corners, ConvexHull(corners).simplices), subdivide=0.01)  # its winding is mixed
    assert np.abs(box.vertices).max(1) == pytest.approx(0.05)
    assert topology.face_areas(box.vertices, box.faces).sum() == pytest.approx(0.06)


def test_a_mesh_that_is_fine_already_is_left():
    coarse = Garment(*grid(6, 0.02))
    assert alter(coarse, subdivide=0.007).faces is coarse.faces


@pytest.mark.parametrize("seed", range(4))
def test_a_lining_of_other_triangles_a_millimetre_away_is_not_crossed(seed):
    shell = patch(seed, bumps=0.02)
    centres = shell.vertices[shell.faces].mean(1)
    fans = np.column_stack([topology.half_edge_corners(shell.faces)[:, [0, 1]], np.tile(np.arange(len(centres)), 3)])
    fans[:, 2] += len(shell.vertices)
    lined = together(shell, Garment(np.vstack([shell.vertices, centres]) - [0, 0, 0.001], fans))
    assert not crossing_count(lined) and not crossing_count(alter(lined, subdivide=0.008))


def test_split_vertices_doubled_faces_and_faces_of_no_area_open_nothing():
    whole = tube()
    split = Garment(whole.vertices[whole.faces].reshape(-1, 3), np.arange(whole.faces.size).reshape(-1, 3))
    doubled = replace(whole, faces=np.vstack([whole.faces, whole.faces[:, ::-1]]))
    flawed = replace(whole, faces=np.vstack([whole.faces, [[0, 0, 13], [5, 5, 5]]]))
    for coarse in (split, doubled, flawed):
        fine = alter(coarse, subdivide=0.012)
        assert border_length(fine) == pytest.approx(0.4 * np.pi, rel=0.015) and not crossing_count(fine)
        assert radii(fine).min() > (0.096 if coarse is flawed else 0.099)


def test_borders_that_meet_with_other_vertices_still_meet():
    upper, lower = tube(), tube(24)
    lower.vertices[1::2] = (
        lower.vertices[::2] + np.roll(lower.vertices.reshape(3, 24, 3), -2, 1).reshape(-1, 3)[::2]
    ) / 2
    fine = subdivide_layers([upper, replace(lower, vertices=lower.vertices - [0, 0.2, 0])], 0.01)
    rim = fine[0].vertices[np.abs(fine[0].vertices[:, 1]) < 1e-6]
    assert len(rim) > 50 and Surface(fine[1].vertices, fine[1].faces).nearest(rim).distances.max() < 5e-4


@pytest.mark.parametrize("lengths", [[0.01, 0.02], [0.01, None]])
def test_a_frill_stays_sewn_to_the_middle_of_a_skirt(lengths):
    skirt, frill = tube(), tube(rings=2, height=0.1)
    frill.vertices[:12] *= 1.5
    skirt, frill = subdivide_layers([skirt, frill], lengths)
    seam = skirt.vertices[np.abs(skirt.vertices[:, 1] - 0.1) < 1e-6]
    assert len(seam) > 50 and Surface(frill.vertices, frill.faces).nearest(seam).distances.max() < 1e-9
    assert (len(frill.vertices) == 24) == (lengths[1] is None)


def test_tight_cloth_is_not_sunk_into_its_source(sweater, model):
    body = body_of(model)

    def gaps(garment):
        return body.solid.signed_distances(body.standard(garment.vertices))[0]

    nearest = body.solid.signed_distances(body.standard(sweater.vertices))[2].points
    tight = replace(sweater, vertices=0.3 * sweater.vertices + 0.7 * body.standard.inverse()(nearest))
    fine = alter(tight, subdivide=0.015)
    flat = replace(fine, vertices=fine.refinements[0].linear(tight.vertices))
    assert gaps(fine).min() >= min(gaps(flat).min(), 0) - 2e-5 and not ((gaps(fine) < -2e-5) & (gaps(flat) > 0)).any()
    assert np.abs(fine.vertices - flat.vertices).max() > 1e-3


def test_what_a_file_holds_carries_over(tmp_path):
    vertices, faces = grid(5, 0.2)
    is_right = vertices[faces, 0].mean(1) > 0.1
    turn = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()

    def uvs_at(points, faces, is_right):
        return (points[faces, :2] + 10 * is_right[:, None, None]).reshape(-1, 2)

    mesh = replace(
        Mesh.of(vertices, faces),
        uvs=uvs_at(vertices, faces, is_right),
        groups={"Top": np.flatnonzero(vertices[faces, 1].mean(1) > 0.15)},
        materials=(Material("left"), Material("right")),
        painted=is_right.astype(int),
        colours=5 * vertices,
    )
    weights = sparse.csr_array(np.column_stack([5 * vertices[:, 0], 1 - 5 * vertices[:, 0]]))
    scene = Scene(mesh, weights=weights, morphs={"turn": sparse.csr_array(vertices @ turn)})
    low = np.flatnonzero(vertices[:, 1] < 0.06)
    fine = alter(Garment(vertices, faces, scene=scene), rigid=low, subdivide=0.011)
    points, mesh = fine.vertices, fine.mesh
    is_right = points[fine.faces, 0].mean(1) > 0.1
    assert np.array_equal(mesh.faces, fine.faces) and np.array_equal(mesh.painted, is_right)
    assert mesh.uvs == pytest.approx(uvs_at(points, fine.faces, is_right)) and mesh.colours == pytest.approx(5 * points)
    assert fine.scene.weights.toarray()[:, 0] == pytest.approx(5 * points[:, 0])
    assert fine.scene.morphs["turn"].toarray() == pytest.approx(points @ turn)
    assert np.array_equal(resolve_pins("Top", fine), np.flatnonzero(points[:, 1] > 0.15 - 1e-9))
    (tmp_path / "low.txt").write_text(" ".join(map(str, low)))
    for chosen in (fine.rigid, *(resolve_fit(fit, fine) for fit in (tmp_path / "low.txt", low, vertices[:, 1] < 0.06))):
        assert np.array_equal(chosen, np.flatnonzero(points[:, 1] < 0.05 + 1e-9))
    assert resolve_pins([0, 30], fine).tolist() == [0, 30]


@pytest.mark.parametrize("marks", ["normals", "groups"])
def test_an_objs_hard_edge_stays_sharp_and_keeps_two_normals(marks, tmp_path, model):
    vertices, faces = grid(3, 0.2)
    vertices[:, 2] = 0.3 * np.abs(vertices[:, 0] - 0.1)
    lines = [f"v {x} {y} {z}" for x, y, z in vertices] + ["l 1 2"]
    lines += [f"vn {0.3 * side} {y} 1" for side in (1, -1) for y in vertices[:, 1] / 10] if marks == "normals" else []
    for face in faces + 1:
        side = int(vertices[face - 1, 0].mean() > 0.1)
        corners = [f"{k}//{k + 9 * side}" if marks == "normals" else str(k) for k in face]
        lines += [f"s {side + 1}", "f " + " ".join(corners)]
    (tmp_path / "roof.obj").write_text("\n".join(lines))
    fine = alter(Garment(vertices, faces, scene=read_obj(tmp_path / "roof.obj")), subdivide=0.02)
    assert fine.vertices[:, 2] == pytest.approx(0.3 * np.abs(fine.vertices[:, 0] - 0.1))
    save_garment(tmp_path / "out.obj", fine, fine.vertices, model)
    saved = Statements((tmp_path / "out.obj").read_bytes())
    normals = saved.numbers(b"vn", 0, 3)[saved.indices(b"f", 2)]
    assert normals == pytest.approx(topology.face_normals(fine.vertices, fine.faces).repeat(3, 0), abs=1e-6)
    assert saved.rows[b"l"] == [[b"1", b"2"]]


@pytest.mark.filterwarnings("ignore::lobofit.LossWarning")
@pytest.mark.parametrize("extension", ["obj", "glb", "ply", "usda", "npz"])
def test_every_format_takes_the_result(extension, assets, model, tmp_path):
    fine = alter(load_garment(assets / "skirt.obj", model), subdivide=0.025)
    save_garment(tmp_path / f"fine.{extension}", fine, fine.vertices, model)
    mesh = read_scene(tmp_path / f"fine.{extension}").mesh
    assert len(mesh.faces) == len(fine.faces) and cKDTree(mesh.vertices).query(fine.vertices)[0].max() < 1e-6
    assert len(mesh.uvs) == fine.faces.size


@pytest.mark.parametrize("length", [0, -0.007, 7, float("nan"), float("inf"), "fine", True])
def test_nonsense_is_refused(length):
    with pytest.raises(InputError, match=r"subdivide: .* is not an edge's length"):
        alter(tube(), subdivide=length)


@pytest.mark.parametrize("length", [5e-5, 1e-300])
def test_too_many_vertices_are_refused_before_they_are_made(length):
    tracemalloc.start()
    with pytest.raises(InputError, match=r"tube: `subdivide: .* vertices, and the limit is 10,000,000"):
        alter(tube(), subdivide=length)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
