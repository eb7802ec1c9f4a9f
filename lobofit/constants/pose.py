"""Posed bodies: pose correction, paths between poses, the timing of cached sequences, and pose depth."""

from lobofit.constants import derived, measured, tuned


class SameSkeleton:
    """Telling that a motion is on an avatar's own skeleton."""

    TOLERANCE = tuned(5e-4, "m", "Distance between two files' joints that is put down to rounding")
    HIPS_HEIGHT = tuned(0.2, "m", "Difference in the hips' height beyond which two rest poses are not on one floor")


class Planting:
    """Keeping retargeted feet on the floor. Costs are relative to turning the pelvis, a thigh or a shin by a radian."""

    ANKLE_HEIGHT = measured(0.09, "legs", "Of an ankle above its sole, where the rest pose does not stand at zero")
    MAX_ANKLE_HEIGHT = tuned(0.35, "legs", "Highest ankle of a rest pose that stands at zero")
    HEEL = measured(0.05, "legs", "From under the ankle back to where the heel meets the floor")
    BALL = measured(0.15, "legs", "From under the ankle to the ball of the foot, for a rig without toes")
    TOES = measured(0.06, "legs", "From the ball of the foot to where the toes leave the floor")
    FLAT = tuned(0.2, "rad", "Tilt below which a foot is flat")
    MAX_ROLL = tuned(0.7, "rad", "Largest sideways tilt of a rest pose's foot")
    OUTLIERS = tuned(0.05, "1", "Share of a clip's flat feet that may be below its floor")
    CONTACT = tuned((0.015, 0.06), "legs", "Heights of a sole up to which it is planted, and from which it is free")
    AIRBORNE = tuned(0.03, "legs", "Height of a sole at which the hold on it has faded to a quarter")
    VERTICAL = tuned(2e4, "1/legs²", "Cost of an error in a planted sole's height")
    HORIZONTAL = tuned(50.0, "1/legs²", "Cost of sliding it")
    FREE_RISE = tuned(5.0, "1/legs²", "Cost of raising or lowering the body")
    GUIDED_RISE = tuned(200.0, "1/legs²", "Cost of its leaving the spline through the clip's keys")
    MAX_SMOOTHING = tuned(0.02, "legs", "Furthest that this spline draws the body, as at a cut between two poses")
    ITERATIONS = tuned(3, "1", "Of Gauss-Newton")


class Twist:
    """Sharing a hand's roll along its forearm."""

    MAX_STEP = tuned(1.1, "rad", "Largest roll between neighbouring joints. Their skin keeps 85% of its radius.")
    MAX_ROLL = tuned(2.8, "rad", "Largest roll of a hand against its upper arm")
    MIN_WEIGHT = tuned(0.2, "1", "Largest weight of a joint that does not count as moving skin")


class LimbContact:
    """Contacts between a body's parts, and the clearance that each needs."""

    SAMPLES = tuned(8000, "points", "Sampled on the skin")
    NEIGHBOURS = tuned(12, "samples", "Whose tangent planes are blended into the surface at a contact")
    PLANE_RADIUS = tuned(0.025, "m", "Tangential distance from a sample beyond which its plane counts for little")
    MAX_DEPTH = tuned(0.12, "m", "Deepest penetration that is searched for")
    MARGIN = tuned(0.035, "m", "Distance beyond its clearance within which a sample is a candidate contact")
    CLEARANCE = tuned(0.02, "m", "Gap between two parts, for the cloth on both")
    HAND_CLEARANCE = tuned(0.035, "m", "The same for a hand, which must also clear loose cloth")
    CREASE_RADII = tuned(
        {"Arm": 0.13, "ForeArm": 0.1, "UpLeg": 0.17, "Leg": 0.08},
        "m",
        "Distance from each joint within which skin may touch, since cloth bridges the crease",
    )
    CREASE_SLOPE = tuned(0.35, "1", "Clearance gained for each metre beyond a crease's radius")
    STRAIGHT_ANGLE = tuned(1.0, "rad", "Bend of an elbow or knee below which its two sides cannot touch")


class PoseCorrection:
    """Removing a pose's self-penetration. Costs are relative to turning an upper arm."""

    STIFFNESS = tuned(
        {"Spine": 12.0, "Arm": 1.0, "ForeArm": 1.0, "Hand": 0.5, "UpLeg": 4.0, "Leg": 2.0},
        "1/rad²",
        "Cost of turning each joint",
    )
    OFF_HINGE = tuned(20, "1", "Factor on an elbow's or knee's stiffness about any axis but its hinge")
    HINGE_SOFTENING = tuned(0.01, "1", "Squared sine of the bend below which a hinge's axis is too unsure to use")
    CONTACT_STIFFNESS = tuned(60.0, "1/m²", "Cost of one sample's penetration")
    HUBER_DEPTH = tuned(0.01, "m", "Penetration at which that cost turns from quadratic to linear")
    ANKLE_VERTICAL = tuned(2e4, "1/m²", "Cost of moving a planted ankle up or down")
    ANKLE_HORIZONTAL = tuned(50.0, "1/m²", "Cost of sliding a planted ankle along the floor")
    AIRBORNE_HEIGHT = tuned(0.1, "m", "Lift of an ankle at which those two costs have faded to 1/e")
    ARMS_OUT = tuned(0.4, "rad", "Outward turn of the arms in the first guess")
    MAX_STEP = tuned(0.12, "rad", "Largest turn of a joint in one iteration")
    MAX_TURN = tuned(0.8, "rad", "Largest total turn of a joint, a foot's pitch included")
    TOLERANCE = tuned(1e-4, "rad", "Step at which the solve has converged, and turn below which none is applied")
    ITERATIONS = tuned(14, "1", "Most Gauss-Newton iterations")
    REWEIGHTINGS = tuned(14, "1", "Iterations of reweighted least squares in each of those")
    GUIDE_STIFFNESS = tuned(30, "1", "Factor on the joints' stiffness when they are held near a guide")
    GUIDED_ITERATIONS = tuned(3, "1", "Most Gauss-Newton iterations from a guide")
    HOVER_CLEARANCE = tuned(0.06, "m", "Extra clearance for forearms and hands on their way into a pose")
    HOVER_ITERATIONS = tuned(4, "1", "Most Gauss-Newton iterations for that")


class Floor:
    """Keeping a posed body above the floor."""

    PITCH_COST = tuned(0.1, "m/rad²", "Lift of the body that costs as much as a foot's squared pitch")
    TOLERANCE = derived(1e-6, "m", "Depth of a foot that is only rounding error")


class Stance:
    """Matching another body's feet."""

    MIN_PITCH = tuned(0.12, "rad", "Difference between two soles' slopes that is put down to the feet's shapes")
    TIP = tuned(0.05, "1", "Share of a foot's skin that is the tip of its toes")


class ClipCorrection:
    """Pose correction that is smooth over a clip."""

    KEY_SECONDS = tuned(0.1, "s", "Time between the keys that are corrected independently")
    CACHED_KEYS = tuned(16, "keys", "Most whose corrections one body keeps")


class PosePath:
    """A body's path from one pose to another."""

    STRIDE = tuned(0.015, "m", "Furthest that a joint moves from one waypoint to the next")
    MIN_WAYPOINTS = tuned(4, "waypoints", "Fewest on a path into a pose")
    SAMPLES = tuned(64, "1", "Times at which a path is evaluated to measure its length")
    HOVER_TIMES = tuned((0.4, 0.7, 1.0), "1", "Fractions of the way into a pose at which the hands are lifted clear")
    ARM_LAG = tuned(0.1, "1", "Fraction by which arms follow the legs, so that a rising skirt does not catch the hands")


class CacheTiming:
    """Matching a point cache's samples to its clip's frames."""

    SNAP = tuned(0.02, "frames", "Distance from a whole frame within which a time is rounded, as files round theirs")
    CONTACT_GAP = tuned(0.004, "m", "Gap to the skin below which cloth counts as pressing into it")
    BETTER_FIT = tuned(0.8, "1", "Ratio of squared penetration below which another `frame_offset` is suggested")
    CHECKED_FRAMES = tuned(8, "frames", "Most on which that is measured")
    CHECKED_POINTS = tuned(3000, "vertices", "Most that are measured in each frame")


class PoseDepth:
    """The depth of a pose's self-penetration."""

    SAMPLES = tuned(3000, "faces", "Sampled on the skin")
    PROBE_OFFSET = tuned(0.002, "m", "Height above a face of the point that is tested for being inside the body")
    RAY_OFFSET = tuned(1e-4, "m", "Distance from its own face at which a ray starts")
    OUTLIERS = tuned(3, "samples", "Deepest few that are ignored, since they may be only a fingertip")
