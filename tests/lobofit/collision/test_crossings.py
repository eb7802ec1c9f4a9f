"""libigl and rational arithmetic are the judges."""

from fractions import Fraction

import numpy as np
import pytest
import torch
import trimesh

from lobofit.backend.arrays import unit
from lobofit.backend.tensors import to_device
from lobofit.collision import exact
from lobofit.collision.bodies import Bodies
from lobofit.collision.crossings import FaceTree
from lobofit.collision.overlaps import overlaps
from lobofit.collision.solid import Solid
from lobofit.constants.mesh import CrossingSearch
from tests.support import grid, tensor

SEEDS = range(4)


def found(device, vertices, faces, chosen=None):
    """Each row's pairs."""
    chosen = None if chosen is None else to_device(chosen, device)
    pairs = FaceTree(to_device(vertices, device), to_device(faces, device), chosen).self_crossings()
    return [torch.stack(pairs[1:], 1)[pairs.rows == row].tolist() for row in range(len(vertices))]


def soup(rng, count=200):
    return (rng.random((count, 1, 3)) + 0.2 * rng.normal(size=(count, 3, 3))).reshape(-1, 3)


def apart(vertices):
    return np.arange(len(vertices)).reshape(-1, 3)


def lattice(rng, count, sides):
    """Triangles on a few whole numbers, so that many touch, or lie in one plane or along one line."""
    corners = rng.integers(0, sides, (count, 3, 3)).astype(float)
    return corners[np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).any(1)].reshape(-1, 3)


@pytest.mark.parametrize("seed", SEEDS)
def test_each_row_of_a_batch_has_libigls_pairs(device, seed, monkeypatch):
    monkeypatch.setattr(CrossingSearch, "PAIRS_PER_ROW", 16)  # so that the search must make more room
    rng = np.random.default_rng(seed)
    rows, chosen = [soup(rng) for _ in range(3)], rng.random((3, 200)) < [[0.2], [0], [1]]
    wanted = [exact.self_crossings(row, apart(row)) for row in rows]
    assert found(device, rows, apart(rows[0])) == [pairs.tolist() for pairs in wanted] and len(wanted[0]) > 100
    some = [pairs[mask[pairs].any(1)].tolist() for pairs, mask in zip(wanted, chosen, strict=True)]
    assert found(device, rows, apart(rows[0]), chosen) == some


@pytest.mark.parametrize("sides", [(4, 4, 4), (7, 7, 1)], ids=["touching", "coplanar"])
@pytest.mark.parametrize("seed", SEEDS)
def test_touching_and_coplanar_triangles_agree_with_libigl(device, seed, sides):
    vertices = lattice(np.random.default_rng(seed), 60, sides)
    wanted = exact.self_crossings(vertices, apart(vertices)).tolist()
    # A shear by whole numbers keeps every contact, and takes the planes off the axes.
    sheared = vertices @ [[1, 2, 5], [0, 1, 3], [1, 2, 6]] * 2.0**-5 + 1024
    assert found(device, [vertices, sheared], apart(vertices)) == [wanted, wanted] and 100 < len(wanted) < 1500


@pytest.mark.parametrize("seed", SEEDS)
def test_neighbours_in_a_crumpled_sheet_agree_with_libigl(device, seed):
    vertices, faces = grid(9)
    crumpled = vertices + 0.08 * np.random.default_rng(seed).normal(size=vertices.shape)
    wanted = exact.self_crossings(crumpled, faces)
    assert found(device, [vertices, crumpled], faces) == [[], wanted.tolist()]
    assert any(set(faces[a]) & set(faces[b]) for a, b in wanted)


def test_faces_with_one_edge_cross_only_when_folded_flat(device):
    rows = [[[0, 0, 0], [1, 0, 0], [0, 1, 0.0], tip] for tip in ([0.3, 2, 0], [0.3, 2, 1e-12], [0.3, -2, 0])]
    assert found(device, rows, np.array([[0, 1, 2], [1, 0, 3]])) == [[[0, 1]], [], []]


def test_a_corner_within_rounding_of_a_face_is_judged_exactly(device):
    rng, rows, wanted = np.random.default_rng(0), [], []
    for a, b, c in rng.random((200, 3, 3)):
        tip, normal = (a + b + c) / 3, np.cross(b - a, c - a)
        u, v, w = ([Fraction(x) - Fraction(y) for x, y in zip(p, a, strict=True)] for p in (b, c, tip))
        height = sum(w[i] * (u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2]) for i in range(3))
        rows.append([a, b, c, tip, tip + normal, tip + normal + (a - tip) / 2])
        wanted.append([[0, 1]] if height <= 0 else [])
    assert found(device, rows, apart(rows[0])) == wanted and 50 < sum(map(len, wanted)) < 150


def test_crossings_with_bodies_of_two_topologies(device):
    shapes = [trimesh.creation.icosphere(2, 0.6), trimesh.creation.box([1, 1, 1])]
    solids, cloth = [Solid(shape.vertices, shape.faces) for shape in shapes], soup(np.random.default_rng(0))
    bodies = Bodies([solids[0], solids[1], solids[0]], device)
    pairs = FaceTree(to_device([cloth] * 3, device), to_device(apart(cloth), device)).body_crossings(bodies)
    for row, solid in enumerate([*solids, solids[0]]):
        own = torch.stack([pairs.first, pairs.second - bodies.face_spans[bodies.index[row], 0]], 1)[pairs.rows == row]
        assert own.tolist() == exact.crossings(cloth, apart(cloth), solid.vertices, solid.faces).tolist() != []


def test_a_row_of_nan_leaves_the_others_alone(device):
    cloth = soup(np.random.default_rng(0))
    assert found(device, [cloth * np.nan, cloth], apart(cloth))[1] == exact.self_crossings(cloth, apart(cloth)).tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_overlaps_give_the_least_move_that_parts_two_triangles(seed):
    rng = np.random.default_rng(seed)
    cloth, way = soup(rng), unit(rng.normal(size=3))
    first, second = cloth[apart(cloth)[exact.self_crossings(cloth, apart(cloth))[0]]]
    corners, a, b = (part[0].numpy() for part in overlaps(*map(tensor, ([first], [second], [way]))))
    need = ((b @ second - a @ first) @ way)[corners].max()
    for more, count in [(1e-6, 0), (-1e-6, 1)]:
        assert len(exact.crossings(first + (need + more) * way, apart(first), second, apart(first))) == count
