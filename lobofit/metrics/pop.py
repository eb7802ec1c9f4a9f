"""Pops: the part of a vertex's second difference in time that neither its source nor its body explains.

The functions take three consecutive frames, as (3, V, 3) positions in metres.
"""

import numpy as np
from scipy.spatial import cKDTree

from lobofit.backend.arrays import Array, norm
from lobofit.constants.cloth import Step
from lobofit.constants.metrics import Pop
from lobofit.model.avatar import Avatar


def second_differences(frames: Array) -> Array:
    """(V,) |x₀ - 2x₁ + x₂|: acceleration, in metres per frame squared."""
    return norm(frames[0] - 2 * frames[1] + frames[2])


def pop(cloth: Array, explained: Array) -> float:
    """The most by which a vertex's second difference exceeds the (V,) part that is explained, or 0."""
    return float((second_differences(cloth) - explained).max(initial=0))


def explained_by_source(source: Array, frame_time: float, scale: float = 1) -> Array:
    """(V,) a multiple of the second differences of a cloth cache, which is refitted to a body `scale` times as big.

    Between sparse frames even a smooth refit strays from its source, so g·(Δt² - DENSE_FRAME²) more is explained.
    """
    straying = Step.GRAVITY * max(frame_time**2 - Pop.DENSE_FRAME**2, 0)
    return max(Pop.GAIN, Pop.SCALED_GAIN * scale) * second_differences(source) + straying


def skin_vertices(rest: Avatar) -> Array:
    """(S,) indices of one vertex in each cell of a grid, so that a fine body and a coarse one explain as much."""
    cells = np.floor(rest.vertices / (Pop.SKIN_SPACING * rest.skeleton.size))
    return np.unique(cells, axis=0, return_index=True)[1]


def explained_by_body(cloth: Array, skin: Array, frame_time: float, among_props: bool = False) -> Array:
    """(V,) g·Δt² + GAIN·max |aₛ| + max |v - vₛ|, over the nearest points s of `skin`.

    Cloth may fall, follow the skin's second difference aₛ, and in an impact lose the velocity v - vₛ that it had
    relative to the skin in the frame before. A jolt gains velocity from nothing, so this does not explain its start.
    `among_props`, it may also be stopped by something that stands still.
    """
    _, nearest = cKDTree(skin[1]).query(cloth[1], range(1, min(Pop.SKIN_NEIGHBOURS, skin.shape[1]) + 1))
    velocities = cloth[1] - cloth[0]
    impact = norm(velocities[:, None] - (skin[1] - skin[0])[nearest]).max(1)
    if among_props:
        impact = np.maximum(impact, norm(velocities))
    return Step.GRAVITY * frame_time**2 + Pop.GAIN * second_differences(skin)[nearest].max(1) + impact
