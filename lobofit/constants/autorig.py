"""Rigging a body that is only a mesh. A cell is the edge of a voxel, and a trunk runs from the hip joints to the
shoulder joints. A depth is a distance to the outside, so on a limb's axis it is that limb's radius."""

from lobofit.constants import derived, measured, tuned


class Mirror:
    """The plane of symmetry, and the long axis in it. Lengths are shares of the surface's root mean square radius."""

    SAMPLES = tuned(20_000, "points", "Sampled on the surface")
    PROBE_STRIDE = tuned(40, "1", "One in this many samples is reflected")
    ITERATIONS = tuned(12, "1", "Iterations of ICP from each principal axis, and from each bisector of two")
    FINAL_ITERATIONS = tuned(60, "1", "Further ones for the best plane, which an arm that is held out makes slow")
    OUTLIER = tuned(0.06, "radii", "Distance from the surface at which a reflected point counts as unmatched")
    REACH = tuned(0.2, "radii", "Distance beyond which its match is not looked for")
    MIN_MATCH = tuned(0.5, "1", "Least mean of 1 / (1 + (distance / OUTLIER)²) over a body's reflected points")
    GIVEN_COSINE = tuned(0.7, "1", "Greatest cosine between the plane's normal and an `up` or `facing` that is given")
    END_SHARE = tuned(0.25, "1", "Share of the surface at each end, through whose medians the long axis passes")


class Grid:
    """The voxels."""

    CELLS = tuned(171, "cells", "Along the longest side. On a human they are 1 cm, so that a wrist is four across.")
    MAX_CELLS = tuned(1e6, "1", "Most voxels in the bounding box, so that a bulky body gets larger ones")
    BLOCK = tuned(3, "cells", "Edge of a block that takes one winding number, where no surface passes through it")
    SAMPLES = tuned(60_000, "points", "Sampled on the surface, to find the blocks that it passes through")
    STRAY_SHARE = tuned(5e-4, "1", "Share of the surface that may lie beyond each side of the grid, as debris does")
    WINDING_ACCURACY = tuned(1.5, "radii", "Distance beyond which a cluster of faces counts by its expansion alone")
    UNCERTAIN = tuned(0.1, "1", "Distance of a winding number from ½ within which a block is near a hole's surface")
    GAP = tuned(2, "cells", "Half of the widest gap between two shells of one body")
    MIN_VOXELS = tuned(8000, "1", "Fewest voxels in a body. A slim human has 40,000.")
    MIN_SHARE = tuned(0.7, "1", "Least share of the volume that is in one piece")


class Ridge:
    """Following a leg or the trunk from level to level."""

    REACH = tuned(1.5, "cells", "Added to the last level's radius, to give how far the next centre may be")
    CREST = tuned(0.6, "1", "Share of a level's greatest depth above which a voxel counts towards its centre")


class Legs:
    """Finding the legs, and their joints."""

    START = tuned(0.07, "heights", "Level from which the legs are followed")
    GROOVE = tuned(0.8, "1", "Depth between two legs, over their radius, at which they have become one")
    PARTED = tuned(0.5, "1", "The same ratio, below which the legs are plainly two")
    MIN_LENGTH = tuned(0.1, "heights", "Least height to which the legs are plainly two")
    FOOT_ZONE = tuned(0.3, "legs", "Height below which the ankle is looked for")
    ANKLE_SHARE = tuned(0.25, "1", "Where a level's length is at the ankle, from the shin's (0) to the foot's (1)")
    ANKLE_HEIGHTS = measured((0.07, 0.28), "legs", "Range of the ankle's height")
    KNEE = measured(0.50, "1", "Height of the knee, from the ankle (0) to the hip joint (1)")
    TOE_QUANTILE = measured(0.85, "1", "Share of the foot's volume that is behind the toes' joint")


class Front:
    """Telling the front from the back."""

    FOOT_LEAD = tuned(0.3, "shin radii", "Least distance by which the soles' centre is ahead of the shins")
    SOLE = tuned(0.025, "heights", "Thickness of the soles")
    SHIN = tuned(0.12, "heights", "Level at which the shins are measured")
    CHEST_AND_CHIN = tuned((0.4, 0.7), "1", "Rough levels of those, from the fork (0) to the top (1)")
    HEAD_LEAD = tuned(0.25, "trunk radii", "Least lead of the head over the chest, which decides if the feet do not")


class Arms:
    """Finding the arms, and their joints. An arm's length runs from its shoulder joint to its fingertips."""

    CORE = tuned(0.68, "1", "Least depth of the trunk's core, over the trunk's radius")
    CORE_WINDOW = tuned(0.15, "heights", "How far below a level the trunk's radius is taken from")
    THIGH = tuned(1.15, "1", "A leg's greatest radius over its least")
    MARGIN = tuned(1.0, "cells", "Added round the trunk and the legs, to cover their unevenness")
    TOP_QUANTILE = tuned(0.97, "1", "Share of the balls in an arm's inner half that end below its top")
    THICK_QUANTILE = tuned(0.85, "1", "Share of an arm's voxels that are too near its outside to count as thick")
    MIN_PIECE = tuned(0.2, "1", "Least size of a thick piece of an arm, over the largest's")
    STEP = tuned(2, "cells", "Thickness of the sections along an arm")
    MIN_SECTIONS = tuned(7, "1", "Fewest sections of an arm")
    FREE = tuned(0.8, "1", "Share of an arm's sections, from its tip, whose centres the trunk does not disturb")
    CHEST_DROP = tuned((0.25, 0.45), "trunks", "Levels below the arms' top at which the chest's width is measured")
    SHOULDER_WIDTH = measured(
        0.121,
        "1",
        "A human shoulder joint's distance from the middle, over its top's height. The chest has half the say.",
    )
    SHOULDER_WIDTHS = measured((0.98, 1.22), "1", "Range of that distance on any body, over half the chest's width")
    TOP_RANGE = tuned((-0.04, 0.12), "heights", "Where the shoulder's top may be, from the top of the arm's free part")
    SHOULDER_DEPTH = measured(1.55, "upper arm radii", "Depth of the shoulder joint under the shoulder's top")
    DEEPEST_SHOULDER = measured(0.038, "heights", "The most that it is, unless the arm's radius is more")
    WRIST = measured(0.75, "arms", "Usual distance from the shoulder joint to the wrist")
    WRIST_SPREAD = tuned(
        0.15, "arms", "Distance from there at which a section must be e times as narrow to be the wrist"
    )
    WRIST_SOFTNESS = tuned(0.05, "1", "Relative difference in width within which sections share the wrist")
    ELBOW = measured(0.53, "1", "Place of the elbow, from the shoulder joint (0) to the wrist (1)")
    KNUCKLE = measured(0.5, "1", "Place of the knuckles, from the wrist (0) to the fingertips (1)")


class SunkHand:
    """Following an arm's skin into a thigh."""

    EXIT_COSINE = tuned(0.7, "1", "Least cosine, seen from an arm's tip, between its elbow and where its skin leads on")
    MIN_LENGTH = tuned(4, "cells", "Least length of skin beyond the tip. Fingers too thin to voxelise are less.")


class Trunk:
    """The joints from the hips to the head."""

    USUAL = measured(0.276, "heights", "Length of the trunk. It is within 0.02 of that on humans and most cartoons.")
    TRUST = tuned(0.7, "1", "Share of the difference between that and the length down to the fork that is believed")
    HEM = tuned(0.04, "heights", "Excess of that length over the usual at which the trust has fallen e times")
    STOUT = measured(1.25, "chest widths", "Length to which the trunk of a stout body is believed, however unusual")
    HIP_WIDTH = measured(0.58, "1", "Distance between the hip joints, over the pelvis's width")
    SETBACK = measured(0.025, "trunks", "Distance of the spine and hip joints behind the trunk's centre line")
    HIPS = measured(0.048, "trunks", "Height of the joint Hips above the hip joints")
    NECK = measured(0.015, "trunks", "Height of the neck's joint above the shoulders' tops")
    HEAD = measured(0.21, "trunks", "Height of the head's joint above the neck's")
    HEAD_LEAD = measured(0.6, "1", "How far forward the head's joint is, from the neck's (0) to the skull's centre (1)")
    SPINE = measured((0.16, 0.38, 0.62), "1", "Places of the spine's joints, from Hips (0) to the neck (1)")
    COLLAR = measured(0.2, "1", "Place of a collar bone's head, from the midline (0) to the shoulder joint (1)")


class Biped:
    """What an estimated skeleton must meet, or the mesh is refused. The figures leave room for cartoons."""

    MIN_HEAD = tuned(0.2, "trunks", "Least height of the crown above the neck's joint")
    MIN_ENCLOSED = measured(0.8, "1", "Least winding number in the head. It is 1 in a body, and 0.6 in a high collar.")
    ARM_LENGTHS = tuned((0.5, 2.4), "trunks", "Range of an arm's length, to the knuckles")
    ARM_RATIO = tuned(1.25, "1", "Greatest length of one arm over the other's")
    SHOULDER_TILT = tuned(0.2, "trunks", "Greatest height of one shoulder joint over the other")
    MIN_TRUNK = tuned(0.18, "heights", "Shortest trunk")
    MAX_LEAN = tuned(0.4, "1", "Greatest tangent of the trunk's angle from the vertical")
    MAX_LEG_LEAN = tuned(0.7, "1", "The same for a shin or a thigh")
    MIN_INSIDE = tuned(0.85, "1", "Least share of each limb's bones that is inside the body")
    REACH = tuned(0.35, "trunks", "Distance from the nearest bone beyond which flesh is not explained by the skeleton")
    PROBES = tuned(3000, "1", "Voxels that are tested for that")
    MAX_UNEXPLAINED = tuned(0.2, "1", "Greatest share of the volume that is not")


class Skinning:
    """Skin weights for an estimated skeleton."""

    MIN_RADIUS = tuned(0.07, "trunks", "Least radius at a joint. A hand is flat, and far wider than it is deep.")
    TRUNK_WIDTH = tuned(1.2, "1", "Factor on the radii of the trunk, which is wider than it is deep")
    MAX_VERTICES = tuned(40_000, "1", "Most vertices on which the heat is solved. A finer mesh is clustered first.")
    CLUSTER = tuned(0.025, "trunks", "Edge of a cell whose connected vertices are a cluster")
    SMOOTHING_PASSES = tuned(2, "1", "Averagings over neighbours, which hide the clusters' edges")
    KEPT = derived(4096, "bodies", "Skeletons that a process remembers, at about 1 kB each")


class SameTopology:
    """Carrying a rig from one body to another with the same faces."""

    WELD = derived(1e-6, "1", "Distance within which vertices are one, over the mesh's extent: float32's precision")
    NEAREST_SHARE = tuned(0.02, "1", "Share of the surface, nearest to a joint, whose reach scales that joint's ring")
    OTHER_SKIN = tuned(1e-3, "1", "Weight in a ring of skin that neither the joint nor its parent moves")
