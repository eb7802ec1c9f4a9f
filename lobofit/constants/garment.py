"""Preparing a garment: how it lies on its body, and how its parts are joined."""

from lobofit.constants import tuned


class OnSkin:
    """How cloth relates to the skin under it."""

    TIGHT = tuned(0.02, "m", "Gap to the skin beyond which cloth hangs free, and has no gap to keep")
    SMOOTHING_RADIUS = tuned(0.025, "m", "Radius for smoothing skin weights, normals and deformation gradients")
    WIDE_RADIUS = tuned(0.3, "m", "Radius that covers more cloth than an arm lying on it does")
    SAME_LIMB = tuned(0.1, "1", "Dot product of two points' body-part weights above which they are on one limb")
    OPPOSED = tuned(-0.05, "1", "Product of a vertex's orientation and its region's below which skin is outside it")
    LEAST_TRUST = tuned(1e-3, "1", "Weight of a vertex's nearest skin where that skin does not wear it")
    RAY_EXIT_COSINE = tuned(0.2, "1", "Least cosine between a ray from a bone and the normal of the face that it exits")


class Sewing:
    """Ties within a layer, and stitches between layers."""

    TIE_REACH = tuned(0.012, "m", "Greatest distance between two sheets that are tied")
    STITCH_GAP = tuned(0.0027, "m", "Greatest distance at which a layer is stitched to one under it")
