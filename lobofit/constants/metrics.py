"""The metrics, and the paper's solver."""

from lobofit.constants import derived, measured, tuned


class Measure:
    """A change to one of these changes what a column of the manifest means."""

    OUTLIERS = tuned(0.01, "1", "Share of the edges or vertices, at either extreme, that a percentile leaves out")
    LENGTH_EPSILON = derived(1e-12, "m", "Added to edge lengths before their ratio is taken")
    CROSSING_SLIDE = tuned(0.01, "m", "Distance from a source's own crossing within which a result's is the same one")
    SLIPPED_SHARE = tuned(0.2, "1", "Share of a waistband that must have slid as far as `slip`: the back of it will do")
    CURVATURE_RADIUS = tuned(0.003, "m", "Over which `wrinkling` smooths curvature, so that single facets count little")
    MARKED_SEAM = tuned(0.5, "1", "Share of the widest opening from which a stitch is marked in a picture")


class Pop:
    """What explains a vertex's second difference in time. These too decide what a column means."""

    GAIN = tuned(1.5, "1", "Factor by which cloth may accelerate more than its source does, or the skin near it")
    SCALED_GAIN = tuned(1.2, "1", "The same, times the ratio of the bodies' sizes, where that is more")
    SKIN_SPACING = tuned(0.05, "m", "Between the points of the skin whose motion is compared")
    SKIN_NEIGHBOURS = tuned(16, "1", "Nearest of those points that may move a vertex: the skin within about 10 cm")
    DENSE_FRAME = tuned(1 / 24, "s", "Longest time between frames in which a refitted cache must follow its source")


class Paper:
    """What the paper leaves open. Its published values are in `PaperSettings`."""

    TIGHTNESS_TOTAL = measured(2.5, "1", "Sum of the tightness weights. It gives the authors' fit error on one case.")
    RELATED_WEIGHT = tuned(1e-3, "1", "Least skin weight on a bone that a vertex's weight residual may add to")
    FIXED_POINT_SCALE = derived(1e3, "1", "Factor on the losses while they are summed in fixed point, as they are tiny")
    OVER_LAYER = tuned(
        0.8, "1", "Least cosine between an inner layer's normal and the offset of a vertex that is on it"
    )
    LAYER_REACH = tuned(0.05, "m", "Greatest distance of such a vertex")
