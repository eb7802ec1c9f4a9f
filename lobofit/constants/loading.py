"""Loading files: finding the units, axes and position of a body, a motion or a garment."""

from lobofit.constants import derived, tuned


class BodyAxes:
    """A skeleton's units and up axis. Sizes are multiples of a human's trunk."""

    UP_COSINE = tuned(0.4, "1", "Least cosine between the feet-to-neck direction and a declared up axis that is kept")
    DECLARED_SIZES = tuned((0.1, 8), "1", "Range of body sizes for which the file's declared units are kept")
    METRIC_SIZES = tuned((0.2, 5), "1", "Range of body sizes for which unknown units are taken to be metres")
    VERTEX_SAMPLES = tuned(500, "1", "Vertices sampled to check that the mesh is near its trunk")


class StandingPose:
    """The rest pose and up axis of a motion that has no mesh."""

    FRAME_SAMPLES = tuned(120, "1", "Frames of the clip that are examined")
    ALIGNED_COSINE = tuned(0.6, "1", "Least cosine between two directions that agree in a standing body")
    UPRIGHT_SHARE = tuned(0.9, "1", "Share of frames that must be upright along an axis for it to be up")
    FLOOR_TOLERANCE = tuned(0.25, "1", "Greatest height of the lower ankle, as a share of the feet-to-neck distance")
    TRUNK_WEIGHT = tuned(3, "1", "Cost of a bent trunk in choosing the straightest frame, where the legs' is 1")
    ASYMMETRY_WEIGHT = tuned(0.5, "1", "Cost of a difference between left and right limbs, likewise")


class GarmentAxes:
    """Scoring each choice of a garment's units and axes by how it then lies on its source."""

    SAMPLES = tuned(400, "1", "Triangles or vertices sampled from the file")
    MIN_EXTENT = tuned(0.06, "m", "Least extent of a garment")
    MAX_EXTENT = tuned(4, "1", "Greatest extent of a garment, as a multiple of the body's")
    NEAREST_SHARE = tuned(0.02, "1", "Share of the cloth that must be within NEAREST_GAP of the skin")
    NEAREST_GAP = tuned(0.08, "m", "Greatest gap to the skin of that nearest cloth")
    MEDIAN_GAP = tuned(0.5, "m", "Greatest median gap to the skin")
    DEEP = tuned(0.015, "m", "Depth beyond which cloth is deep inside the body")
    MAX_DEEP_SHARE = tuned(0.12, "1", "Greatest share of the cloth that may be deep inside")
    DEEP_PENALTY = tuned(5, "1", "Relative loss of score per unit share of cloth that is deep inside")
    FALLOFF = tuned(0.02, "m", "Decay length of a triangle's weight with its distance from the skin")
    COVERAGE_GAIN = tuned(10, "1", "Inverse of the mean weight below which the score shrinks in proportion")
    GOOD_SCORE = tuned(0.5, "1", "Score of a clear fit: cloth along the skin scores near 1, and at random angles 0.2")
    DEFAULT_BONUS = tuned(1.5, "1", "Factor on the score of the likeliest units and axes")
    AMBIGUOUS_RATIO = tuned(0.95, "1", "Ratio of the second score to the best above which the choice is refused")


class Misplacement:
    """Deciding whether a garment was saved away from its place on the body."""

    MAX_EXTENT = tuned(2, "1", "Greatest extent of a garment that may be moved, as a multiple of the body's")
    CLIPPING_SHARE = tuned(0.04, "1", "Share of the cloth inside the body above which it is more than clipping")
    MIN_SHIFT = tuned(0.02, "m", "Shift below which the garment is in its place")
    LOOSE_SHIFT = tuned(0.06, "m", "Shift below which loose cloth stays, though it would score better nearer the skin")
    IMPROVEMENT = tuned(2, "1", "Factor by which a shift must raise the score, or cut the penetration, to count")
    SETTLED_SCORE = tuned(0.15, "1", "Score above which cloth round the body stays, unless a MIN_SHIFT improves it")
    CLEAR_SHARE = tuned(0.01, "1", "Share of the cloth inside the body below which it is clear of it")
    ROUND_SHARE = tuned(0.5, "1", "Share of the cloth with more cloth across the nearest bone, if it is worn round it")
    CLOSED_SHARE = tuned(0.95, "1", "Share of the rays from its middle that hit a solid thing, such as a rucksack")
    PRESSED_SHARE = tuned(0.3, "1", "Greatest share of a solid thing that is inside the body that carries it")
    TRUNK_REACH = tuned(0.1, "m", "Greatest change of height, or distance from the midline, of a solid that is worn")
    LID_COSINE = tuned(0.8, "1", "Least cosine between a lid's normal and its bone or the trunk")
    LID_ALIGNMENT = tuned(0.1, "1", "Greatest cos⁴ of the angle between a lid's normal and the nearest skin's")


class Registration:
    """The search for the translation that puts a garment back on its body."""

    GAP = tuned(0.004, "m", "Gap of cloth that lies on the skin")
    FALLOFF = tuned(0.015, "m", "Decay length of a point's weight with its distance from the skin")
    DEPTH = tuned(0.005, "m", "Depth beyond which cloth counts as inside the body")
    PENETRATION_PENALTY = tuned(2, "1", "Loss of score per unit share of cloth inside the body")
    HEIGHT_STEP = tuned(0.05, "m", "Spacing of the heights from which the search starts")
    SAME_SHIFT = tuned(0.03, "m", "Shift along an axis that may be zero; optima within twice this are the same one")
    ICP_ITERATIONS = tuned(10, "1", "Iterations of point-to-plane ICP from each start")
    ICP_MAX_STEP = tuned(0.04, "m", "Longest ICP step along each axis")
    ICP_INSIDE_WEIGHT = tuned(6, "1", "Weight of a point inside the body, where one on the skin has 1")
    ICP_DAMPING = tuned(0.01, "1", "Levenberg damping, per point")
    SEARCH_STEPS = tuned((0.016, 0.008, 0.004, 0.002), "m", "Steps of the compass search, each tried twice")
    SCORE_TOLERANCE = tuned(0.3, "1", "Share of the score that may be lost by leaving one axis unshifted")
    UNIQUE_RATIO = tuned(1.3, "1", "Least ratio of an unambiguous optimum's score to any other's")
    MIN_SCORE = tuned(0.1, "1", "Least score of a garment that is on a body")
    MAX_PENETRATION = tuned(0.03, "1", "Greatest share of the cloth inside the body at an unambiguous optimum")


class EmbeddedAvatar:
    """Recognising a copy of the source avatar in a garment's file. A shell is a connected component."""

    WELD = derived(1e-7, "1", "Distance within which vertices are one, over the mesh's extent: float32's precision")
    SHELLS = tuned(8, "1", "Largest shells that are examined")
    MIN_FACES = tuned(100, "1", "Fewest triangles of a body")
    MIN_EXTENT = tuned(0.85, "1", "Least extent of a body, over the whole file's")
    MAX_OPEN = tuned(0.01, "1", "Most boundary edges of a body, per triangle")
    MIN_VOLUME = tuned(0.012, "1", "Least volume / area^1.5 of a body, which rules out thick cloth")
    BOX_TOLERANCE = tuned(2e-3, "1", "Greatest difference between the copy's and the source's box, over its extent")
    MEDIAN_DISTANCE = tuned(1e-3, "m", "Greatest median distance of the aligned copy from the source's skin")
    SPAN = tuned(0.9, "1", "Share of the body's extent that a copy spans along every axis")
    PROBES = tuned(4000, "1", "Vertices sampled to classify the shells")
    ON_SKIN = tuned(3e-4, "m", "Distance within which a vertex is on the skin")
    BURIED = tuned(0.005, "m", "Depth within which a shell under the skin is skin-tight cloth, and not teeth")
    MAJORITY = tuned(0.8, "1", "Share of a shell's vertices that decides whether it is on or under the skin")
    HELD_SHARE = tuned(0.99, "1", "Share of the source's vertices that a file has if it holds the source")


class CarriedSkin:
    """Recognising the parts of a garment's file that are bare skin. Their names must say so too."""

    SAMPLES = tuned(200, "1", "Triangles sampled from each part")
    EXACT_SHARE = tuned(0.75, "1", "Share of a part's vertices that are on the skin if it is a copy of it")
    NEAR = tuned(0.02, "m", "Greatest median distance from the source of a part that is plainly named as skin")


class WornGarment:
    """Recognising a garment in the mesh of its own source. A shell is a connected component."""

    SAME_POINT = tuned(1e-4, "m", "Distance within which two vertices are copies: the rounding of four decimals")
    COPIED_SHARE = tuned(0.9, "1", "Share of a shell's area that the garment has too, if the shell is the garment's")
    OUTER_SHARE = tuned(0.5, "1", "Share of a shell's area with another shell beneath it, if it is worn and not skin")
    OVERLAP_SHARE = tuned(0.02, "1", "Share of a worn shell's area over the garment at which it comes off too")
    MIN_GAP = tuned(5e-4, "m", "Least distance to a surface that is beneath another")


class GarmentFile:
    """Messages about a garment's file."""

    LISTED_PARTS = tuned(40, "1", "Most names of parts in an error")
    SAME_JOINT = tuned(0.002, "m", "Distance within which a garment's joint is one of its source's, by another name")
    UNUSED_VERTICES = tuned(0.05, "1", "Share of an OBJ's vertices in no face above which it may be cut off")
