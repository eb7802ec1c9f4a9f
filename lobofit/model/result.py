"""The result of a refit, and its quality metrics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lobofit.backend.arrays import Array


@dataclass(frozen=True)
class Metrics:
    """The quality of one refitted layer, measured with its seams welded.

    Ratios are fractions from 0 to 1. Lengths are in metres, and angles in degrees. Draped cloth is meant to change its
    shape, so it has its rest fit's wrinkle, shear, fit and cycle errors.
    """

    self_intersection_ratio: float  # triangles that intersect this layer or a layer under it
    source_self_intersection_ratio: float  # the same ratio before refitting
    penetration_ratio: float  # vertices inside the body
    crossing_ratio: float  # triangles that intersect the body
    wrinkle_error: float  # mean change of the signed dihedral angles
    shear_error: float  # mean change of the triangles' corner angles
    fit_error: (
        float | None
    )  # mean change of the gap to the skin, allowing for size, where the fit region was within 2 cm
    cycle_error: float | None  # mean distance from the source garment after refitting back to the source avatar
    runtime_s: float
    stretch: float | None = None  # in a pose: 99th percentile of edge length over edge length in the rest fit
    squash: float | None = None  # in a pose: 1st percentile of the same ratio
    standoff: float | None = None  # 99th percentile of the increase in close-fitting cloth's distance from the skin
    swallowed: float | None = None  # increase in how much of the hands' skin, or of the feet's, the cloth covers
    seam_gap: float | None = None  # widest opening of an unsewn seam
    cloth_speed: float | None = None  # in m/s, when a drape was stopped
    new_intersection_ratio: float | None = None  # triangles that intersect cloth where the source's do not
    sunk_ratio: float | None = None  # triangles that pass through the body by design. No other metric counts them.
    slip: float | None = None  # in a pose: how far what holds it up has left its place on the skin
    area_ratio: float | None = None  # in a pose: area over area in the rest fit
    wrinkling: float | None = None  # in a pose, in 1/m: mean change from the rest fit of the principal curvatures' sum
    pinched: float | None = None  # triangles caught where an unmended body passes through itself. They are no faults.

    @property
    def clean(self) -> bool:
        """Whether the cloth is clear of the body, and intersects itself only where it did on the source."""
        tangled = self.new_intersection_ratio
        if tangled is None:  # with no record of the places, only the counts can be compared
            tangled = self.self_intersection_ratio > self.source_self_intersection_ratio
        return not (tangled or self.penetration_ratio or self.crossing_ratio)


@dataclass(frozen=True, eq=False)
class Result:
    """One refitted layer."""

    vertices: Array  # (V, 3) positions on the target, in the garment's vertex order
    metrics: Metrics
    fit: str  # the fit region's name, or "indices"
    device: str
    crossed: Array  # indices of the garment's faces that intersect the body, or cloth where the source's do not
    batch_size: int = 1  # the number of rows that were solved together
    error: str | None = None  # from `refit_many`: why this target failed. The metrics are then NaN.
    faults: Mapping[str, Array] = field(default_factory=dict)  # indices of the worst vertices, for some metrics
    rest_vertices: Array | None = None  # (V, 3) for a posed result: the fit to the same avatar in its rest pose
    notes: tuple[str, ...] = ()  # messages for the user about how it was solved


Outcome = list[Result] | Exception  # a row's result for each layer, or the exception that ended it
