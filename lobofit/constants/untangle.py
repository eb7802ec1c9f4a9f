"""Untangling."""

from lobofit.constants import derived, tuned


class Untangle:
    """The schedule of rounds. A row has stalled for as many rounds as have passed since its fewest tangles."""

    RADIUS = tuned(0.03, "m", "Geodesic radius of the first round's patches")
    RADIUS_GROWTH = tuned(0.15, "1", "Share of that added in each round")
    MAX_RADIUS = tuned(3, "first radii", "Largest radius")
    REACH = tuned(0.04, "m", "Furthest that a contact may move the cloth from its start")
    CONTACT_ROUNDS = tuned(4, "1", "Rounds for which a contact is kept. With one, the cloth swings back.")
    FEW = tuned(50, "vertices", "A tangle smaller than this is worth more rounds and slower searches")
    PATIENCE = tuned(5, "rounds", "Stall at which a row is given up")
    PATIENCE_FOR_FEW = tuned(12, "rounds", "The same for a small tangle, or a stitched layer")
    FLATTEN_AT = tuned(2, "rounds", "Stall at which a large inverted pocket is smoothed flat")
    SEARCH_AT = tuned((2, 3), "rounds", "Stalls, in each period, at which all directions off the body are tried")
    SEARCH_PERIOD = tuned(6, "rounds", "That period")
    MAX_MARGIN = tuned(5, "thicknesses", "Largest margin off the body, which grows by one for each round stalled")
    LATE_PENALTY = tuned(1.08, "1", "Factor on a region's tangles for each round, in choosing its best round")
    FAULT_WEIGHT = tuned(20, "1", "Weight there of a new tangle, over one of the source's own crossings that has slid")
    STRAIN_FADE = tuned(0.3, "1", "Factor on a drape's cost of strain for each round stalled: being clean comes first")
    MAX_CONTOUR = tuned(200, "vertices", "A tangle this large is not worth a second pass")
    CONTOUR_RADII = tuned((0.08, 0.08, 0.015, 0.015), "m", "Within which crossings part one way in it, by the stall")
    CONTOUR_MARGIN = tuned(3, "thicknesses", "Gap to which they are parted. With one, a contour creeps a face a round.")
    POCKET_DISTANCE = tuned(0.015, "m", "Rest distance of two crossing faces beyond which they are no seam or lining")
    FOLD_DISTANCE = tuned(0.03, "m", "Rest distance beyond which only a drape can have brought them together")


class Separation:
    """Contacts for one pair of crossing faces."""

    MAX_OFF_BODY = tuned(0.03, "m", "Most that one round asks a face to move off the body")
    MAX_APART = tuned(0.02, "m", "Most that it asks two faces to move apart")
    OVER_WEARER = tuned(0.2, "1", "Share of the cloth's normal in its direction off the limb that wears it")
    AWAY_FROM_OTHER = tuned(-0.5, "1", "The same off another limb, such as a hand that comes from outside")
    SEARCH_BIAS = tuned(
        1e-3, "m", "Added to each direction's travel, so that the cloth's own side wins among short ones"
    )
    MIN_CLEARANCE = tuned(0.4, "1", "Share of two points' rest distance that is restored at least")
    COINCIDENT = derived(1e-6, "m", "Rest distance under which two points have no sides")
    MAX_SLOPE = tuned(20.0, "1", "Cap on how fast a contour runs along a face that nearly lies in the other")
    MAX_VOTES = tuned(512, "1", "Crossings of a row that are sampled for one crossing's direction")


class PatchSolve:
    """The smallest smooth displacement of a patch. The weights hold at the default settings, and scale with them."""

    CONTACT_STIFFNESS = tuned(3e5, "1/m²", "Of one face's contacts: enough to bend cloth at the scale of an edge")
    DECAY = tuned(0.4, "radii", "Length over which a displacement dies away")
    BENDING = tuned(0.85, "1", "Weight of bending")
    LAPLACIAN = tuned(0.5, "1", "Weight of the Laplacian")
    SHEAR = tuned(60.0, "1/m²", "Weight of shear")
    TIES = tuned(3e8, "1/m⁴", "Weight of the ties. Looser ones would let a seam open.")
    STRAIN = tuned(6e4, "1/m²", "Weight of the edges' strain from the rest fit, after a drape")
    STRAIN_LIMITS = tuned((0.58, 1.3), "rest lengths", "Range within which that strain is free")
    FLATTEN_ANCHOR = tuned(0.1, "1", "Weight with which a pocket stays in place while it is smoothed flat")
    FLATTEN_SEAMS = tuned(30, "1", "Stiffness of a seam meanwhile, over an edge's")
    TOLERANCE = tuned(1e-4, "1", "Relative residual of the linear solves")
