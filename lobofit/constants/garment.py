"""Preparing a garment: how it lies on its body, and how its parts are joined."""

from lobofit.constants import derived, tuned


class OnSkin:
    """How cloth relates to the skin under it."""

    TIGHT = tuned(0.02, "m", "Gap to the skin beyond which cloth hangs free, and has no gap to keep")
    SMOOTHING_RADIUS = tuned(0.025, "m", "Radius for smoothing skin weights, normals and deformation gradients")
    WIDE_RADIUS = tuned(0.3, "m", "Radius that covers more cloth than an arm lying on it does")
    SAME_LIMB = tuned(0.1, "1", "Dot product of two points' body-part weights above which they are on one limb")
    OPPOSED = tuned(-0.05, "1", "Product of a vertex's orientation and its region's below which skin is outside it")
    LEAST_TRUST = tuned(1e-3, "1", "Weight of a vertex's nearest skin where that skin does not wear it")
    RAY_EXIT_COSINE = tuned(0.2, "1", "Least cosine between a ray from a bone and the normal of the face that it exits")


class Sunk:
    """Finding the faces that pass through the source's body by design."""

    SAMPLE_SPACING = tuned(0.012, "m", "Greatest distance between a face's samples")
    MAX_CUTS = tuned(8, "1", "Most parts into which a face's side is cut for them")
    PROBE = tuned(0.015, "m", "Distance to each side of a sample at which there must be body")
    CORE = tuned(0.7, "1", "Share of the way from a bone to the skin within which that body is a limb's core")
    FLAT_COSINE = tuned(0.85, "1", "Least cosine between the normals of neighbouring faces of one lid")
    ALONG_COSINE = tuned(0.7, "1", "Cosine above which a face's normal is along a bone, or along the skin's normal")
    FLANGE_DEPTH = tuned(0.008, "m", "Depth in the body up to which a lid's face is a flange round it")


class Sewing:
    """Ties within a layer, and stitches between layers."""

    TIE_REACH = tuned(0.012, "m", "Greatest distance between two sheets that are tied")
    STITCH_GAP = tuned(0.0027, "m", "Greatest distance at which a layer is stitched to one under it")
    TIE_SAME_LIMB = tuned(0.3, "1", "Dot product of two points' body-part weights above which they may be tied")
    TIE_SOFTENING = tuned(0.002, "m", "Added to a tie's length in its stiffness, so that sheets that touch stay finite")
    TIE_PATH_LENGTH = tuned(0.005, "m", "Length that a tie counts for in a geodesic distance")
    SEAM_GAP = tuned(0.004, "m", "Greatest length of a tie from a border that stands for a seam")
    SEAM_STIFFNESS = tuned(10, "1", "Factor on the fine mesh's ties between two borders, where a gap would show skin")
    LAYER_REACH = tuned(0.06, "m", "Distance within which a layer follows the one under it")
    STITCH_SLACK = tuned(0.0035, "m", "Width to which a stitch between layers may open")
    STITCH_ITERATIONS = tuned(8, "1", "Jacobi iterations that close the stitches")


class Operators:
    """A layer's Laplacians and its prolongation from coarse to fine."""

    MAX_BORDER_WEIGHT = tuned(3, "1", "Cap on a border vertex's area over its edge's squared length, against slivers")
    TIE_SHARE = tuned(0.5, "1", "Share of the root of a tie's stiffness that the preconditioner counts")
    PROLONGATION_RADIUS = tuned(0.6, "coarse spacings", "Radius for blending affine maps on the fine mesh")
    FACELESS_RADIUS = tuned(0.01, "m", "Radius within which a coarse vertex in no face takes its neighbours' gradient")
    FACELESS_WEIGHT = tuned(1e-4, "1", "Weight of such a vertex's own, empty, deformation gradient")
    AREA_GROWTH = tuned((0.1, 10), "1", "Range to which a vertex's change of area is clamped, against slivers")
    DIFFUSION_TOLERANCE = tuned(1e-8, "1", "Relative residual of a row's own diffusion solve")
    CACHED_PRECONDITIONERS = derived(11, "1", "Three for each way of the cycle, three for a drape, two for patches")


class Parts:
    """Telling a layer's separate pieces apart, and what each is worn on."""

    ON_EXTREMITY = tuned(0.6, "1", "Mean skin weight on the head, feet or hands above which a piece does not drape")
    ENCLOSING = tuned(0.6, "1", "Share of a hand's or foot's length that cloth must cover to enclose it")
    CROTCH_RADIUS = tuned(0.025, "m", "Distance from the line between the thighs within which cloth is a crotch")
    SEWN_SHARE = tuned(0.1, "1", "Share of a panel's border that must be sewn to another for them to be one piece")
    SMALL_AREA = tuned(0.1, "m²", "Area under which a piece belongs to a larger one that it touches")
    FINGER_SCALE = tuned(0.3, "1", "Factor on the coarse spacing and on every radius, where cloth encloses a hand")
    RIGID_RADIUS = tuned(0.09, "m", "Radius under which a closed part is rigid. A larger rigid part may scale.")
    OPEN_RIGID_RADIUS = tuned(0.05, "m", "The same for an open part, since a larger one is more likely a pocket")
    PANEL_SEAM_GAP = tuned(0.002, "m", "Greatest length of a tie that makes a small part's border a seam")
    PANEL_SEAM_SHARE = tuned(0.75, "1", "Share of its border that must be seam for a small part to count as cloth")
    RIGID_BLEND_RADIUS = tuned(0.03, "m", "Radius of the cloth that follows a part that the user made rigid")
    RIGID_BLEND_WEIGHT = tuned(1e3, "1", "Weight of that part's own displacement in the blend")


class Pinning:
    """Choosing the vertices that hold a garment up."""

    BAND_DEPTH = tuned(0.05, "m", "Depth of the pinned band below the top of a piece")
    MIN_AREA = tuned(0.015, "m²", "Area to which that band grows if it is smaller")


class BodySamples:
    """Points on a body that the priors and the metrics use."""

    COUNT = tuned(1024, "1", "Samples of the head, of the hands and of the feet")
    COVER_REACH = tuned(0.05, "body heights", "Distance along the normal within which cloth covers a sample")
    HEAD_HEIGHT = tuned(1.3, "trunks", "From the hips to the centre of a head that has no skin weights")
    CACHED_BODIES = tuned(8, "1", "Avatars whose preparation is kept between calls")
