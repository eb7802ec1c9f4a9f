"""Reading a body: its rig, its limbs and hands, the skin that it lacks, and the skin that cloth hides."""

from lobofit.constants import derived, tuned


class BodyParts:
    """Assigning a vertex to a body part by its skin weights."""

    MAJORITY = derived(0.5, "1", "Skin weight on a body part above which a vertex belongs to it")
    ON_TRUNK = tuned(0.3, "1", "Trunk weight above which a vertex is on the trunk: the hips share with the thighs")


class Recognition:
    """Finding a biped's joints. A trunk is the distance from the hips to the shoulders or the neck."""

    LIMB_JOINTS = derived(3, "joints", "Fewest in a limb: hip, knee and ankle, or shoulder, elbow and wrist")
    LIMB_SYMMETRY = tuned(0.85, "1", "Ratio of two chains' lengths above which they are a pair of limbs")
    FACING_EVIDENCE = tuned(0.08, "shins", "Least forward reach of the foot and knees that tells which way it faces")
    FOOT_HEIGHT = tuned(0.1, "shins", "Height above the ankle below which a point is part of the foot")
    MIRRORED_COSINE = tuned(-0.5, "1", "Cosine between the rig's forward axis and `facing` below which it is mirrored")
    COINCIDENT = tuned(1e-3, "trunks", "Distance within which two joints are in the same place")
    HIPS_REACH = tuned(0.6, "trunks", "Furthest from the crotch that a joint named as the hips is believed")
    SPINE_GAP = tuned(0.03, "trunks", "Least distance along the trunk from a spine joint to its neighbours")
    LEVEL_COSINE = tuned(0.65, "1", "Cosine between the trunk and a leg below which the trunk is horizontal")
    FORELEG_REACH = tuned(0.7, "legs", "Reach of an arm towards the ground above which it is a foreleg")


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
