"""Accepted or rejected. It takes only a row's figures, so new limits need no mesh."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from manifests.schema import ACCEPTED, METRICS, REJECTED, Row
from pipeline.config.schema import Limits

if TYPE_CHECKING:
    from lobofit.model.result import Metrics


_IN_WORDS = {
    "new_intersection_ratio": "the cloth crosses cloth where its source does not",
    "standoff": "the cloth stands off from the skin",
    "swallowed": "the cloth covers the hands or feet",
    "seam_gap": "a seam has opened",
    "slip": "the garment has slid out of place",
    "pinched": "the body pinches the cloth",
    "pop": "the cloth jolts",
    "cloth_speed": "the cloth had not come to rest",
    "pose_depth": "the body passes through itself",
}


def judged(row: Row, limits: Limits) -> Row:
    """The columns that follow from the limits."""
    past = reasons(row, limits)
    return {
        "status": REJECTED if past else ACCEPTED,
        "reason": "; ".join(past.values()) or None,
        "past_limits": " ".join(past) or None,
        "pose_flagged": (row.get("pose_depth") or 0) > limits.pose_depth,
    }


def past_limits(metrics: "Metrics", limits: Limits, depth: float = 0.0) -> list[str]:
    return [*reasons(asdict(metrics) | {"pose_depth": depth}, limits).values()]


def reasons(figures: Mapping[str, Any], limits: Limits) -> dict[str, str]:
    """For each figure that is past its limit. NaN is past any."""
    found = {}
    for name in (*METRICS, "cloth_speed", "squash", *["pose_depth"] * limits.reject_flagged_poses):
        if (value := figures.get(name)) is None or (limit := getattr(limits, name, None)) is None:
            continue
        figure = name
        if name == "self_intersection_ratio" and figures.get("new_intersection_ratio") is not None:
            figure = "new_intersection_ratio"
            value = figures[figure]
        elif name == "self_intersection_ratio":  # a row of an earlier release has no record of the places
            limit = max(limit, figures.get("source_self_intersection_ratio") or 0)
        side, within = ("under", value >= limit) if name == "squash" else ("over", value <= limit)
        if not within:
            words = f": {_IN_WORDS[figure]}" if figure in _IN_WORDS else ""
            found[name] = f"{figure} is {value:.3g}, {side} the limit of {limit:.3g}{words}"
    return found
