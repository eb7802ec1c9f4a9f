from dataclasses import replace

import numpy as np
import pytest
import torch
import trimesh

from lobofit.backend.devices import CPU
from lobofit.collision.bodies import Bodies
from lobofit.collision.crossings import FaceTree
from lobofit.collision.solid import Solid
from lobofit.untangle.contour import length_gradients
from lobofit.untangle.separate import BodyCrossings, SelfCrossings, limit_travel
from tests.support import grid, tensor


@pytest.fixture
def sheets():
    """Two sheets a centimetre apart. In the second row, a vertex of the upper one is 5 mm below the lower."""
    vertices, faces = grid(5, 0.2)
    rest = tensor([np.vstack([vertices, vertices + np.array([0.003, 0.001, 0.01])])])
    cloth, faces = rest.repeat(2, 1, 1), tensor(np.vstack([faces, faces + 25]))
    cloth[1, 25 + 12, 2] = -0.005
    return SelfCrossings(cloth, rest, faces, FaceTree(cloth, faces).self_crossings())


@pytest.mark.parametrize("way", ["sides", "axis"])
def test_sheets_are_parted_to_the_sides_that_they_had(sheets, way):
    contacts = sheets.by_rest_sides(0.05, 0.001) if way == "sides" else sheets.by_separating_axis(0.001)
    assert (contacts.rows == 1).all() and contacts.normals[:, 2].max() < 1e-9 and contacts.normals[:, 2].median() < -0.9
    upright = contacts.where(contacts.normals[:, 2] < -0.9)
    assert upright.penetration_depth(sheets.x).max() == pytest.approx(0.006, abs=6e-4)
    assert upright.penetration_depth(sheets.rest).max() < 0
    assert contacts.weights.sum() == pytest.approx(len(contacts.corners[:, :3].unique(dim=0)))
    assert limit_travel(contacts, sheets.x, 0.002).penetration_depth(sheets.x).max() == pytest.approx(0.002)


def test_cloth_leaves_a_fin_by_the_shortest_way():
    fin, (vertices, faces) = trimesh.creation.box([0.004, 0.1, 0.1]), grid(2, 0.4)
    bodies, cloth = Bodies([Solid(fin.vertices, fin.faces)], CPU), tensor([vertices - [0.1, 0.3, -0.04]])
    crossings = BodyCrossings(cloth, tensor(faces), bodies, FaceTree(cloth, tensor(faces)).body_crossings(bodies))
    directions = crossings.shortest_directions(torch.zeros_like(cloth) + tensor([0, 0, 1.0]), 0.1)
    assert (directions == tensor([0, 0, 1.0])).all()
    assert crossings.contacts(directions, 0.001).penetration_depth(cloth).max() == pytest.approx(0.011)


def test_a_contour_parts_sheets_whatever_their_sides_at_rest(sheets):
    swapped = replace(sheets, rest=sheets.rest * tensor([1.0, 1, -50]))
    contacts = swapped.by_shortest_contour(tensor([0.2, 0.2]), 0.001)
    assert len(contacts.rows) and contacts.normals[:, 2].max() < -0.9


def test_a_contours_gradient_is_that_of_its_length():
    def length(first, second):
        planes = [trimesh.Trimesh(corners, [[0, 1, 2]]) for corners in (first, second)]
        line = np.cross(*(plane.face_normals[0] for plane in planes))
        cuts = [
            trimesh.intersections.mesh_plane(one, other.face_normals[0], other.vertices[0])
            for one, other in (planes, planes[::-1])
        ]
        if not all(map(len, cuts)):
            return 0
        ends = np.sort([cut[0] @ line / np.linalg.norm(line) for cut in cuts])
        return ends[:, 1].min() - ends[:, 0].max()

    pairs = [pair for pair in np.random.default_rng(0).normal(size=(50, 2, 3, 3)) if length(*pair) > 0.01]
    assert len(pairs) > 5
    for first, second in pairs:
        differences = [(length(first + h, second) - length(first - h, second)) / 2e-6 for h in 1e-6 * np.eye(3)]
        assert length_gradients(tensor([first]), tensor([second]))[0].tolist() == pytest.approx(differences, abs=1e-5)
