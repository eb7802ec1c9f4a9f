"""Reading a body: its rig, its limbs and hands, the skin that it lacks, and the skin that cloth hides."""

from lobofit.constants import derived, measured, tuned


class BodyParts:
    """Assigning a vertex to a body part by its skin weights."""

    MAJORITY = derived(0.5, "1", "Skin weight on a body part above which a vertex belongs to it")
    ON_TRUNK = tuned(0.3, "1", "Trunk weight above which a vertex is on the trunk: the hips share with the thighs")


class Recognition:
    """Finding a biped's joints. A trunk is the distance from the hips to the shoulders or the neck."""

    LIMB_JOINTS = derived(3, "joints", "Fewest in a limb: hip, knee and ankle, or shoulder, elbow and wrist")
    LIMB_SYMMETRY = tuned(0.85, "1", "Ratio of two chains' lengths above which they are a pair of limbs")
    LIMB_SHARE = tuned(0.2, "1", "Length of a pair of chains over the rig's longest, below which they are no limbs")
    LIMB_RATIO = tuned(1.45, "1", "Length of a limb's longer bone over its shorter, above which twist joints may hide")
    LEAD_IN = tuned({"Arm": 1.0, "UpLeg": 0.6}, "upper bones", "Longest chain before a shoulder or a hip")
    TWIST_JOINTS = measured(4, "joints", "Most that divide one of a limb's bones")
    ON_BONE = tuned(0.03, "bones", "Distance from a bone within which a joint lies on it, as a twist joint does")
    MIDLINE = tuned(0.03, "trunks", "Sideways step from a joint of the neck beyond which its child is the face's")
    STUMP_RATIO = tuned(1.3, "1", "Length of a foot over its width, up to which it points no way")
    FOOT_DIRECTIONS = tuned(12, "1", "Level directions in which a foot's width is measured")
    FACING_EVIDENCE = tuned(0.08, "shins", "Least forward reach of the foot and knees that tells which way it faces")
    FOOT_HEIGHT = tuned(0.1, "shins", "Height above the ankle below which a point is part of the foot")
    MIRRORED_COSINE = tuned(-0.5, "1", "Cosine between the rig's forward axis and `facing` below which it is mirrored")
    COINCIDENT = tuned(1e-3, "trunks", "Distance within which two joints are in the same place")
    HIPS_REACH = tuned(0.6, "trunks", "Furthest from the crotch that a joint named as the hips is believed")
    WAIST = tuned(0.15, "thighs", "Distance from the crotch beyond which a pelvis's own joint is at the waist")
    HIPS_HEIGHT = tuned(0.25, "1", "Fraction of the way from the crotch to such a joint at which the hips are")
    SPINE_GAP = tuned(0.03, "trunks", "Least distance along the trunk from a spine joint to its neighbours")
    LEVEL_COSINE = tuned(0.65, "1", "Cosine between the trunk and a leg below which the trunk is horizontal")
    FORELEG_REACH = tuned(0.7, "legs", "Reach of an arm towards the ground above which it is a foreleg")


class Skull:
    """Finding the mesh that is a body's head."""

    HEIGHTS = tuned((0.14, 0.18, 0.22), "m", "Above the neck's joint, at one of which a point is inside the head")
    SAME_JOINT = tuned(0.005, "m", "Distance within which a second skeleton's joint is a copy of the body's")


class Hair:
    """Finding what hangs from the head. Heights are from the neck's joint."""

    HEAD_JOINT = tuned(0.08, "m", "Height of the head's joint for a rig that has none, and the least that is believed")
    LOWEST_CUT = tuned(-0.06, "m", "Height of the lowest level at which the mesh is cut")
    CUTS = tuned(4, "levels", "At which the mesh is cut, from the head's joint down")
    COLLAR = tuned(0.04, "m", "Height below which a piece behind the neck is in a collar's way")
    JAW = tuned(-0.1, "m", "Height below which anything else is too long for a chin or the back of a skull")
    MAX_ON_LIMBS = tuned(0.15, "1", "Share of a piece's area on the limbs above which it is the body, or a hooded coat")
    OPENING = tuned(0.35, "rad", "Least angle about the neck that a piece leaves open, unless it is the neck")
    EDGE_SAMPLES = tuned(12, "points", "On each edge, for measuring that angle")


class BoneFrames:
    """Bones shared by two skeletons, their frames, and the map between them."""

    RIGGED_BOW = tuned(0.15, "trunks", "Offset of a spine joint from straight beyond which a pose has bent the spine")
    AXIAL_COSINE = tuned(0.95, "1", "Cosine with the spine above which a crotch bone cannot give the root's x axis")
    SPIN_SINE = tuned(0.35, "1", "Sine between a bone and its parent's x axis below which that axis is swung instead")
    SHOULDER_SLIDE = tuned(0.5, "1", "Fraction of a shoulder's residual along the spine that is discarded")
    HIP_SLIDE = tuned(1.0, "1", "Fraction of a hip's residual along the spine that is discarded")


class BoneHeat:
    """Skin weights for a body that has none."""

    END_BONE = tuned(0.1, "m", "Length of the bone that is added past the last joint of each chain")
    FRONT_PENALTY = tuned(3, "1", "Factor on the distance to a bone that is in front of the skin")
    ROOT_PENALTY = tuned(2, "1", "Relative growth of the distance to a limb, per bone length behind its root")
    SOFTENING = tuned(1e-3, "m", "Added to each distance, which keeps the heat finite on a bone")
    HEAT = tuned(4, "1", "Constant c in a vertex's heat transfer coefficient c / distance²")
    MIN_WEIGHT = tuned(0.01, "1", "Weight below which a joint's influence is dropped")


class LimbEnds:
    """Where hands and feet begin and end."""

    SAMPLES = tuned(4000, "points", "Sampled on the skin of each lower limb")
    SLICE = tuned(0.005, "m", "Spacing, and half the thickness, of the slices whose radii are measured")
    FLARE = tuned(1.3, "1", "Radius over the narrowest so far that marks a thumb, a heel or an instep")
    SEARCH_BEFORE = tuned(0.4, "forearms or shins", "How far before the wrist or ankle the flare is looked for")
    SEARCH_AFTER = tuned(0.4, "hands or feet", "How far past the wrist or ankle the flare is looked for")
    BLUNT_QUANTILE = tuned(0.1, "1", "Fraction of its skin past which a mitten or hoof, which has no flare, begins")
    MIN_LENGTH = tuned(0.01, "m", "Least length of a hand or foot")


class Fingers:
    """Finding fingers, and mapping one hand to another."""

    JOINTS = derived(3, "joints", "In a finger")
    MIN_COUNT = tuned(3, "fingers", "Fewest in a hand that is mapped finger by finger")
    MAX_COUNT = derived(5, "fingers", "Most in a hand")
    MARKER_REACH = tuned(0.5, "1", "Skin reach of a last joint over its parent's, below which it only marks the tip")
    GIRTH_RATIOS = tuned((0.4, 3.0), "1", "Least and greatest girth of a target's finger over the source's")


class Envelope:
    """The space that a skirt hangs in, on a cylindrical grid about the trunk."""

    TOP = tuned(0.12, "m", "Height of the first level above the hips")
    STEP = tuned(0.02, "m", "Drop from each level to the next")
    LEVELS = tuned(32, "cells", "Down the grid")
    SECTORS = tuned(32, "cells", "Round the grid")
    FAR = tuned(2.0, "m", "Outer radius where no arm hangs")
    SAMPLES = tuned(5000, "points", "Sampled on each of the hips, the arms and the legs")
    HIPS_BOTTOM = tuned(-0.2, "m", "Height below which skin belongs to a leg, whatever its weights")
    BEND_RADIUS = tuned(0.2, "m", "Radius of the sharpest turn that cloth takes under an overhang")
    TAIL_WIDTH = tuned(5, "sectors", "Width of a protrusion below which cloth folds round it")
    ARM_SLOPE = tuned(0.03, "m per cell", "Growth of the outer radius away from an arm")
    ARM_RANGE = tuned(5, "cells", "Distance over which an arm limits the outer radius")
    CLEARANCE = tuned(0.01, "m", "Kept between the outer radius and the arms, hips and legs")


class HiddenSkin:
    """Capsules that replace the skin deleted under a source's clothes."""

    RADII = tuned(
        {
            "Hips": (0.16, 0.115),
            "Yoke": (0.07, 0.07),
            "Pelvis": (0.1, 0.1),
            "Neck": (0.055, 0.055),
            "Head": (0.08, 0.1),
            "Arm": (0.048, 0.048),
            "ForeArm": (0.04, 0.04),
            "Hand": (0.035, 0.035),
            "UpLeg": (0.085, 0.085),
            "Leg": (0.058, 0.058),
            "Foot": (0.045, 0.045),
        },
        "m",
        "Radii of each capsule on an average body: sideways, and from front to back",
    )
    GIRTH_RANGE = tuned((1.0, 2.5), "1", "Least and greatest factor on those radii that the remaining skin may imply")
    OPEN_BORDER = tuned(0.4, "m", "Total boundary length up to which a body's only holes are its eyes and mouth")
    CLOTH_GAP = tuned(0.012, "m", "Distance that a capsule lies inside the cloth")
    SKIN_GAP = tuned(0.003, "m", "Distance that a capsule lies inside the remaining skin")
    POKE_THROUGH = tuned(0.03, "m", "Distance beyond the cloth within which skin is only poking through it")
    MISSING_RAYS = tuned(0.15, "1", "Fraction of a bone's rays that hit cloth and no skin, above which it lacks skin")
    RING_SPACING = tuned(0.025, "m", "Greatest distance between a capsule's rings")
    SECTORS = tuned(24, "vertices", "In each ring")
    CAP_RINGS = tuned(4, "rings", "In each of a capsule's caps")
    MIN_RADIUS = tuned(0.005, "m", "Least radius of a capsule")
    WRIST_OFFSET = tuned(0.01, "m", "Distance past its joint at which an average hand or foot begins")


class Coverage:
    """The skin that cloth hides."""

    REACH = tuned(0.2, "m", "Distance from any cloth beyond which skin is not under it")
    MARGIN = tuned(0.025, "m", "Width of hidden skin that is kept around visible skin, because hems and cuffs slide")
    SAMPLE_SPACING = tuned(0.02, "m", "Distance between the points of a face that rays start from")
    MAX_DIVISIONS = tuned(32, "1", "Most parts that an edge is divided into for those points")
    RAY_OFFSET = tuned(1e-4, "m", "Distance from its own face at which a ray starts")
    RAYS = tuned(96, "rays", "Cast from each point")


class SmplMotion:
    """Telling how an archive gives SMPL's rotations, and which way is up."""

    TOLERANCE = tuned(0.02, "1", "Greatest error in a quaternion's length, or in an entry of a matrix's MMᵀ = I")
    SCALAR_MARGIN = tuned(0.2, "1", "Least lead of a quaternion's scalar part over its other end, in mean magnitude")
    UPRIGHT_COSINE = tuned(0.7, "1", "Mean cosine between the spine and Y above which the body stands along Y")
    LYING_HEIGHTS = tuned((0.02, 0.7), "m", "Range along Z that the pelvis of a body on the floor or a bed stays in")


class Plausibility:
    """What a rig must exceed for `check` to warn of it. The figures leave room for cartoons and animals on two legs."""

    OUTSIDE = tuned(0.08, "m", "Distance of a joint outside the skin")
    LIMB_LENGTHS = tuned((0.3, 3.5), "trunks", "Least and greatest length of an arm or a leg")
    BONE_RATIO = tuned(2.8, "1", "Length of a limb's longer bone over its shorter")
    SIDE_RATIO = tuned(1.35, "1", "Length of a bone over that of its like on the other side")
    MIN_SKIN = tuned(0.001, "1", "Share of the skin's area below which a limb's bone moves none")
    SKIN_OFFSET = tuned(0.3, "m", "Distance from a limb's bone to the centre of the skin that it moves")
