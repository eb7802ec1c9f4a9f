import numpy as np
import pytest
import trimesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import Delaunay

from lobofit.backend.arrays import unit
from lobofit.backend.devices import CPU
from lobofit.backend.tensors import take
from lobofit.batch.mesh import Patch
from lobofit.collision.solid import Solid
from lobofit.mesh import topology
from lobofit.mesh.delaunay import flip_to_delaunay
from lobofit.mesh.differential import dihedral_angles
from lobofit.mesh.factor import Factor
from lobofit.mesh.proxy import build_proxy
from lobofit.mesh.repair import defects, outward_faces, working_copy
from lobofit.mesh.sheet import Sheet
from lobofit.mesh.sparse import Sparse
from lobofit.model.space import swing
from lobofit.prepare.ties import find_ties
from tests.support import grid, tensor

SEEDS = range(5)


def test_a_right_angled_fold_is_signed():
    hinge = topology.hinges(topology.sides(np.array([[0, 1, 2], [1, 0, 3]])))
    up, down = (np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, z]], float) for z in (1, -1))
    first, second = dihedral_angles(tensor([up, down]), tensor(hinge))[:, 0].tolist()
    assert abs(first) == pytest.approx(np.pi / 2) and first == pytest.approx(-second)


def test_cotangent_weights_sit_on_the_opposite_edges():
    laplacian = topology.cotangent_laplacian(np.array([[0, 0, 0], [2, 0, 0], [0, 1, 0.0]]), np.array([[0, 1, 2]]))
    assert [laplacian[0, 1], laplacian[0, 2], laplacian[1, 2]] == pytest.approx([-0.25, -1, 0])


@pytest.mark.parametrize("seed", SEEDS)
def test_swing_is_a_rotation_that_gets_there(seed):
    start, end = unit(np.random.default_rng(seed).normal(size=(2, 3)))
    for goal in (end, start, -start):
        assert swing(start, goal) @ start == pytest.approx(goal)
        assert np.linalg.det(swing(start, goal)) == pytest.approx(1)


def test_factor_solves_any_number_of_columns():
    matrix = Sheet.of(*grid()).laplacian + sparse.eye_array(36)
    for shape in [(36,), (36, 3), (36, 7), (36, 3, 3)]:
        right = np.random.default_rng(0).normal(size=shape)
        assert matrix @ Factor(matrix)(right).reshape(36, -1) == pytest.approx(right.reshape(36, -1))


def test_the_coarse_mesh_is_evenly_spaced():
    vertices, faces = grid(30, 0.2)
    proxy = build_proxy(Sheet.of(vertices, faces), 0.02)
    assert len(vertices) / 20 < len(proxy.coarse) < len(vertices) / 3
    assert np.linalg.norm(vertices - proxy.coarse.vertices[proxy.clusters], axis=1).max() < 0.02
    assert proxy.restriction @ np.ones(len(vertices)) == pytest.approx(1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_batch_of_sparse_matrices_agrees_with_scipy(seed):
    rng, links = np.random.default_rng(seed), Sheet.of(*grid(7)).distances
    matrix, dense, chosen = Sparse.of(links, CPU), rng.normal(size=(3, 49, 3)), rng.random((3, 49)) < 0.45
    assert (matrix @ tensor(dense)).numpy() == pytest.approx(np.array([links @ row for row in dense]))
    patch = Patch.of(tensor(chosen))
    products = (patch.submatrix(matrix) @ take(tensor(dense), patch.vertices)).numpy()
    near, labels = matrix.within_distance(tensor(chosen & (np.arange(49) < 9)), 0.4), matrix.components(tensor(chosen))
    for row, some in enumerate(map(np.flatnonzero, chosen)):
        assert products[row, : len(some)] == pytest.approx(links[some][:, some] @ dense[row, some])
        assert (near[row].numpy() == (dijkstra(links, indices=some[some < 9], min_only=True) < 0.4)).all()
        parts = connected_components(links[some][:, some])[1]
        assert labels[row, some].tolist() == some[np.unique(parts, return_index=True)[1]][parts].tolist()


def test_gaps_to_overlapping_shells_ignore_what_is_buried():
    ball = trimesh.creation.icosphere(3)
    vertices = np.vstack([ball.vertices, ball.vertices + np.array([1, 0, 0]), 0.2 * ball.vertices])
    faces = np.vstack([ball.faces + k * len(ball.vertices) for k in range(3)])
    for winding in (faces, faces[:, ::-1]):
        gaps = Solid(vertices, outward_faces(vertices, winding)).signed_distances(
            np.array([[-2.0, 0, 0], [-0.3, 0, 0], [1.1, 0, 0]])
        )[0]
        assert gaps == pytest.approx([1, -0.7, -0.9], abs=0.01)


def test_ties_join_close_sheets_only():
    vertices, faces = grid(8, 0.1)
    for gap, count in [(0.005, 128), (0.2, 0)]:
        both = np.vstack([vertices, vertices + np.array([0, 0, gap])])
        ties = find_ties(Sheet.of(both, np.vstack([faces, faces + 64])), 0.012)
        assert len(np.unique(ties.vertices)) >= 0.55 * count and (count or not len(ties.vertices))
        assert np.abs(ties.offsets(both)[:, 2]) == pytest.approx(gap)


def test_the_working_copy_mends_and_counts():
    vertices, faces = grid(4)
    soup = np.vstack([vertices[faces].reshape(-1, 3), [[9, 9, 9]]])
    messy = np.vstack([np.arange(54).reshape(-1, 3), [[0, 1, 2], [0, 0, 1]]])
    messy[5] = messy[5, ::-1]
    copy = working_copy(soup, messy)
    assert (len(copy.vertices), len(copy.faces)) == (16, 18)
    assert topology.face_normals(copy.vertices, copy.faces)[:, 2] == pytest.approx(1)
    assert list(defects(soup, messy).values()) == [38, 1, 2, 1, 0]


@pytest.mark.parametrize("seed", range(4))
def test_flips_reach_the_delaunay_triangulation(seed):
    points, faces = grid(9)
    inner = ((points[:, :2] > 0) & (points[:, :2] < 1)).all(1)
    points[inner, :2] += np.random.default_rng(seed).uniform(-0.03, 0.03, (inner.sum(), 2))
    found = flip_to_delaunay(points, faces)
    assert {*map(frozenset, found.tolist())} == {*map(frozenset, Delaunay(points[:, :2]).simplices.tolist())}
    assert (topology.face_normals(points, found)[:, 2] > 0).all()
