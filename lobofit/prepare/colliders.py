"""Where a pose's colliders wait while the body takes that pose, so that they meet the cloth from outside."""

import numpy as np

from lobofit.backend.arrays import Array, blend, norm, unit
from lobofit.constants.cloth import Colliders
from lobofit.mesh.topology import sample_surface
from lobofit.prepare.body import Body


def parked_colliders(body: Body) -> Array:
    """(K, 3) their vertices in standard space. Each is drawn back from the hips, along Σ p / |p|³ over its surface."""
    parked = [np.zeros((0, 3))]
    for collider in body.colliders:
        vertices = body.standard(collider.vertices)
        points = blend(vertices, *sample_surface(vertices, collider.faces, Colliders.SAMPLES))
        parked.append(vertices + Colliders.PARKED * unit((unit(points) / norm(points)[:, None] ** 2).sum(0)))
    return np.vstack(parked)
