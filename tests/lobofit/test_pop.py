import numpy as np
import pytest

from lobofit.metrics.pop import explained_by_body, explained_by_source, pop
from pipeline.config.schema import Limits
from tests.support import grid

SKIN = grid(9, 0.4)[0]
CLOTH = grid(5, 0.4)[0] + [0, 0, 0.02]
UP = np.array([0, 1.0, 0])


def moved(points, heights):
    return points + np.multiply.outer(heights, UP)[:, None]


def worst(cloth, skin, fps, **more):
    windows = [(cloth[k : k + 3], skin[k : k + 3]) for k in range(len(cloth) - 2)]
    return max(pop(three, explained_by_body(three, body, 1 / fps, **more)) for three, body in windows)


def test_a_cache_may_accelerate_one_and_a_half_times_as_much_as_its_source():
    source = moved(CLOTH, [0, 0, 0.02])
    assert pop(moved(CLOTH, [0, 0, 0.03]), explained_by_source(source, 1 / 24)) == pytest.approx(0)
    assert pop(3 * source, explained_by_source(source, 1 / 24, scale=3)) == 0
    jolted = source.copy()
    jolted[2, 7] += 0.06 * UP
    assert pop(jolted, explained_by_source(source, 1 / 30)) == pytest.approx(0.05)
    assert pop(jolted, explained_by_source(source, 1 / 8)) == 0  # too sparse to tell


@pytest.mark.parametrize("fps", [24, 30])
def test_cloth_that_lands_after_its_body_has_no_pop(fps):
    """Both fall for half a second. The cloth goes on for 30 cm, and then stops dead."""
    fall = -9.81 / 2 * (np.arange(fps) / fps) ** 2
    assert worst(moved(CLOTH, fall.clip(-1.5)), moved(SKIN, fall.clip(-1.2)), fps) == 0


@pytest.mark.parametrize("speed", [0, 0.2])
@pytest.mark.parametrize("frames", [slice(4, 5), slice(4, None)])
def test_a_vertex_that_jolts_is_past_the_limit_however_fast_the_body_travels(speed, frames):
    travel = speed * np.arange(8)
    cloth = moved(CLOTH, travel)
    cloth[frames, 7, 2] += 0.04
    assert worst(cloth, moved(SKIN, travel), 30) == pytest.approx(0.04 - 9.81 / 900)
    assert worst(cloth, moved(SKIN, travel), 24) > Limits().pop


def test_only_a_prop_can_stop_cloth_whose_body_goes_on():
    cloth, skin = moved(CLOTH, [0, -0.05, -0.05]), moved(SKIN, [0, -0.05, -0.1])
    assert worst(cloth, skin, 30) > Limits().pop and worst(cloth, skin, 30, among_props=True) == 0
