"""What a refit gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lobofit.backend.arrays import Array


@dataclass(frozen=True)
class Metrics:
    """Ratios run from 0 to 1, with seams merged. Lengths are metres, and angles degrees."""

    self_intersection_ratio: float  # triangles that cross another of this layer or of one under it
    source_self_intersection_ratio: float  # the same, on the source
    penetration_ratio: float  # vertices inside the body
    crossing_ratio: float  # triangles that cross the body
    wrinkle_error: float  # mean change of the signed dihedral angles
    shear_error: float  # mean change of the triangles' corner angles
    fit_error: float | None  # mean change of the gap, allowing for size, where the fit region was within 2 cm
    cycle_error: float | None  # mean distance from the source after refitting back
    runtime_s: float
    stretch: float | None = None  # of a pose: its edges' lengths over the rest fit's, at the 99th percentile
    squash: float | None = None  # and at the 1st
    standoff: float | None = None  # how much further from the skin the close cloth stands, at the 99th percentile
    swallowed: float | None = None  # how much more of the hands' skin, or of the feet's, the cloth covers
    seam_gap: float | None = None  # the most that an unsewn seam has opened
    cloth_speed: float | None = None  # of a draped pose when it was stopped, in metres a second

    @property
    def clean(self) -> bool:
        tangled = self.self_intersection_ratio > self.source_self_intersection_ratio
        return not (tangled or self.penetration_ratio or self.crossing_ratio)


@dataclass(frozen=True, eq=False)
class Result:
    """One refitted layer."""

    vertices: Array  # (V, 3) in the garment's order, on the target
    metrics: Metrics
    fit: str  # the region's name, or "indices"
    device: str
    crossed: Array  # indices of the garment's faces that cross the body, this layer or one under it
    batch_size: int = 1  # the rows that were solved together
    error: str | None = None  # from `refit_many`, why this target could not be dressed. Its figures are then NaN.
    faults: Mapping[str, Array] = field(default_factory=dict)  # for some metrics, the vertices most to blame
    rest_vertices: Array | None = None  # (V, 3) of a pose: the same garment on the same avatar at rest


Outcome = list[Result] | Exception  # a row's layers, or why it has none
