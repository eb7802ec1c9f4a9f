"""Work on a garment on its source: its length, its layers' seams, its ties, fit regions and skin weights."""

from lobofit.constants import tuned


class Length:
    """Lengthening and shortening sleeves and hems."""

    ARMPIT_DEPTH = tuned(0.25, "m", "Distance from the neck down to the armpits")
    WAIST_DEPTH = tuned(0.8, "trunks", "Distance from the neck down to the waist")
    SEAT_BELOW_HIPS = tuned(0.15, "m", "Distance from the hips down to the bottom of the seat")
    FIXED_BAND = tuned(0.06, "m", "Width of a waistband, of an armhole, or under a crotch, that does not move")
    CROTCH_RADIUS = tuned(0.03, "m", "Distance from the body's midline within which cloth is a crotch")
    MIN_SCALE = tuned(0.1, "1", "Least fraction of its length that the sliding cloth keeps")
    BEND_SPAN = tuned(0.2, "bones", "Distance each way from a joint over which cloth turns to the next bone")
    SOFTMIN_WIDTH = tuned(0.01, "m", "Extra distance from a bone at which its weight falls to 1/e of the nearest's")


class Seams:
    """Telling whether a layer is sewn to those under it."""

    BORDER_FRACTION = tuned(0.3, "1", "Fraction of a boundary loop within stitching distance that makes it a seam")
    SHARED_VERTICES = tuned(5, "vertices", "Fewest that two layers have in common if they are sewn")
    CROSSINGS = tuned(0.5, "1", "Faces that cross between two layers, for each stitch, from which they are not sewn")
    ON_SKIN = tuned(5e-4, "m", "Gap to the skin within which two layers that meet are not stitched there")
    APART = tuned(100.0, "m", "Shift that keeps two layers from being welded: more than any garment's size")


class TieSearch:
    """Finding ties. A reach is the greatest distance between two sheets that are tied."""

    RAY_OFFSET = tuned(1e-3, "reaches", "Distance from its own vertex at which a ray starts")
    SEAM_DIVISOR = tuned(3, "1", "A reach over the greatest distance between the two sides of an open seam")
    SEAM_NEIGHBOURS = tuned(4, "vertices", "Nearest to a boundary vertex, itself included, that it may be tied to")
    LOOSE_PART_REACH = tuned(3, "reaches", "Greatest distance at which a loose part is tied to the main one")


class FitRegions:
    """Where a garment keeps its gap to the body."""

    WAISTBAND = tuned(0.07, "m", "Depth of a skirt's waistband")
    SNUG = tuned(0.01, "m", "Gap to the skin that a hem stays within if it grips the body")
    HEM = tuned(0.03, "m", "Depth of such a hem")
    CHEST_HEIGHT = tuned(0.65, "trunks", "Height above the hips that a top reaches, and a skirt does not")
    SPINE_HEIGHT = tuned(0.2, "trunks", "Height of the first spine joint, for a rig that has none")
    HEAD_HEIGHT = tuned(1.2, "trunks", "Height of the head joint, for a rig that has none")


class ClothWeights:
    """Transferring skin weights from a body to its cloth."""

    SLEEVE_GAP = tuned(0.015, "m", "Gap to an arm within which cloth is worn on it, sleeve or not")
    SLEEVE_RADIUS = tuned(0.3, "m", "Greatest distance from an arm's bone to the far side of its sleeve")
    ARMHOLE = tuned(0.3, "upper arms", "Distance from the shoulder within which even a sleeve is open to the trunk")
    SMOOTHING_RADIUS = tuned(0.03, "m", "Radius for smoothing the weights of tight cloth")
    MIN_CONFIDENCE = tuned(1e-4, "1", "Added to each vertex's confidence, which keeps the smoothing well posed")
