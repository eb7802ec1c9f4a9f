import numpy as np
import pytest
import trimesh

from lobofit.backend.arrays import unit
from lobofit.backend.tensors import to_device, to_host
from lobofit.collision.bodies import Bodies
from lobofit.collision.solid import Solid
from lobofit.prepare.body import body_of


@pytest.fixture(scope="module")
def solids(stout):
    """A body, and two balls that overlap with a third buried in one."""
    ball = trimesh.creation.icosphere(2, 0.3)
    vertices = np.vstack([ball.vertices, ball.vertices + np.array([0.3, 0, 0]), 0.2 * ball.vertices])
    return [body_of(stout).solid, Solid(vertices, np.vstack([ball.faces + k * len(ball.vertices) for k in range(3)]))]


@pytest.mark.parametrize("seed", range(3))
def test_closest_points_and_rays_agree_with_libigl(device, solids, seed):
    rng, bodies = np.random.default_rng(seed), Bodies(solids, device)
    points, rays = 0.2 * rng.normal(size=(2, 400, 3)), unit(rng.normal(size=(2, 400, 3)))
    distances, normals, _ = map(to_host, bodies.nearest(to_device(points, device)))
    hits = bodies.cast(to_device(points, device), to_device(rays, device), reach=0.3)
    corners = to_host(bodies.triangles(hits.faces))
    for row, solid in enumerate(solids):
        (wanted, ways, _), cast = solid.signed_distances(points[row]), solid.skin.cast(points[row], rays[row], 0.3)
        assert distances[row] == pytest.approx(wanted, abs=1e-6) and (wanted < 0).sum() > 20
        assert normals[row] == pytest.approx(ways, abs=0.01)
        assert to_host(hits.distances[row]) == pytest.approx(cast.distances, abs=1e-5)
        assert (corners[row] == solid.vertices[solid.skin.faces[cast.faces]])[cast.faces >= 0].all()


def test_points_that_are_left_out_or_nan_are_not_asked_about(device, solids):
    bodies = Bodies(solids, device).select(to_device([1], device))
    points = to_device([[[-1, 0, 0], [-1, 0, 0], [np.nan, 0, 0]]], device)
    distances = bodies.nearest(points, to_device([[True, False, True]], device)).signed_distances
    assert distances[0].tolist() == pytest.approx([0.7, 0, 0], abs=0.01)
    assert (bodies.cast(points, -points).faces[0] >= 0).tolist() == [True, True, False]
