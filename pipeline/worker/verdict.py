"""Accepted or rejected."""

from typing import TYPE_CHECKING

from manifests.schema import METRICS
from pipeline.config.schema import Limits

if TYPE_CHECKING:
    from lobofit.model.result import Metrics


def past_limits(metrics: "Metrics", limits: Limits, depth: float = 0.0) -> list[str]:
    reasons = []
    for name in METRICS:
        value, limit = getattr(metrics, name, None), getattr(limits, name, None)
        if name == "self_intersection_ratio" and limit is not None:
            limit = max(limit, metrics.source_self_intersection_ratio)
        if value is not None and limit is not None and not value <= limit:
            reasons.append(f"{name} is {value:.3g}, over the limit of {limit:.3g}")
    if metrics.squash is not None and limits.squash is not None and not metrics.squash >= limits.squash:
        reasons.append(f"squash is {metrics.squash:.3g}, under the limit of {limits.squash:.3g}")
    if limits.reject_flagged_poses and depth > limits.pose_depth:
        reasons.append(
            f"pose_depth is {depth:.3g}, over the limit of {limits.pose_depth:.3g}: the body passes through itself"
        )
    return reasons
