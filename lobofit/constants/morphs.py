"""Morph targets of refitted cloth."""

from lobofit.constants import tuned


class ClothMorphs:
    """Carrying a garment's own morph targets, or its target's, to the refitted cloth."""

    MIN_OFFSET = tuned(1e-4, "m", "Offset below which a vertex, or a whole morph target, is left still")
    SMOOTHING_RADIUS = tuned(0.008, "m", "Radius for smoothing the skin's offsets on tight cloth")
    TIGHT = tuned(0.012, "m", "Gap beyond which that radius grows in proportion to the gap")
    FRAME_RADIUS = tuned(0.04, "m", "Radius over which the refit's local rotation and scale are averaged")
    SEAM_STIFFNESS = tuned(100, "1", "Weight of a tie across a seam in the smoothing, where an edge has about 1")
    LONG_EDGE = tuned(0.012, "m", "Length above which an edge or face is kept clear at its middle too")
    CLEARANCE = tuned(0.003, "m", "Gap to the skin that morphed cloth keeps, if it had as much before")
    TOLERANCE = tuned(5e-4, "m", "Shortfall from that gap that is left")
    PUSH_RADIUS = tuned(0.02, "m", "Radius over which a push out of the skin spreads along the cloth")
    PUSH_WEIGHT = tuned(30, "1", "Confidence of a vertex that is pushed, where the others have 1")
    PUSH_ROUNDS = tuned(8, "1", "Most rounds of pushing morphed cloth out of the skin")
    HIDING_DEPTH = tuned(0.02, "m", "Median depth of sunk cloth beyond which a garment's own morph means to hide it")
