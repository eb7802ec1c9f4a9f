"""The manifest's figures as people read them: each one's name in words, and its unit."""

import re
from typing import NamedTuple

from manifests.schema import METRICS


class Figure(NamedTuple):
    title: str
    unit: str = ""  # as it follows a number
    factor: float = 1  # from the column's unit to that
    of: str = ""  # what a share is of, or how the figure was taken


_KNOWN = {
    "self_intersection_ratio": Figure("crossing cloth", "%", 100, "of triangles, with this layer or one under it"),
    "source_self_intersection_ratio": Figure("crossing cloth on the source", "%", 100, "of triangles"),
    "new_intersection_ratio": Figure("new crossings", "%", 100, "of triangles, where the source has none"),
    "sunk_ratio": Figure("sunk", "%", 100, "of triangles, which pass through the body by design"),
    "penetration_ratio": Figure("inside the body", "%", 100, "of vertices"),
    "crossing_ratio": Figure("crossing the body", "%", 100, "of triangles"),
    "wrinkle_error": Figure("wrinkle error", "°", 1, "mean change of the angles between faces"),
    "shear_error": Figure("shear error", "°", 1, "mean change of the triangles' corners"),
    "fit_error": Figure("fit error", " mm", 1000, "mean change of the gap to the skin"),
    "cycle_error": Figure("cycle error", " mm", 1000, "from the source, after refitting back"),
    "flicker": Figure("flicker", " mm/frame²", 1000, "mean acceleration, the motion's own included"),
    "source_flicker": Figure("flicker on the source", " mm/frame²", 1000),
    "pop": Figure("pop", " mm", 1000, "the largest jolt of a vertex that its source or body does not explain"),
    "stretch": Figure("stretch", "×", 1, "of edges' lengths at rest, 99th percentile"),
    "squash": Figure("squash", "×", 1, "of edges' lengths at rest, 1st percentile"),
    "area_ratio": Figure("area", "×", 1, "of the area at rest"),
    "wrinkling": Figure("wrinkling", " /m", 1, "mean change of curvature from rest, which is no fault"),
    "standoff": Figure("standoff", " mm", 1000, "further from the skin than on the source"),
    "swallowed": Figure("swallowed", "%", 100, "more of the hands or feet covered"),
    "seam_gap": Figure("seam gap", " mm", 1000, "the widest opening of a seam"),
    "slip": Figure("slip", " mm", 1000, "of the waistband or shoulders, from their place on the skin"),
    "pinched": Figure("pinched", "%", 100, "of triangles, caught where the body passes through itself"),
    "cloth_speed": Figure("cloth speed", " m/s", 1, "when the drape was stopped"),
    "pose_depth": Figure("pose depth", " mm", 1000, "of the body through itself"),
    "runtime_s": Figure("runtime", " s", 1, "a row's share of its batch"),
}
FIGURES = {name: Figure(name) for name in METRICS} | _KNOWN
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_PAIR = re.compile(
    rf"\b({'|'.join(FIGURES)})( is | rose from | fell from )({_NUMBER})(, \w+ the limit of | to )({_NUMBER})"
)


def shown(name: str, value: float) -> str:
    figure = FIGURES[name]
    return f"{float(f'{value * figure.factor:.3g}'):,g}{figure.unit}"


def in_units(reason: str) -> str:
    """A reason or a regression, with its numbers in the units that pages show."""
    return _PAIR.sub(lambda m: f"{m[1]}{m[2]}{shown(m[1], float(m[3]))}{m[4]}{shown(m[1], float(m[5]))}", reason)


def causes(reason: str) -> list[str]:
    """A rejected row's reason as one cause for each limit, without the row's own values."""
    return _PAIR.sub(lambda m: f"{m[1]}{m[2]}{m[4][2:]}{shown(m[1], float(m[5]))}", reason).split("; ")
