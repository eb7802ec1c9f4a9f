"""Meshes and collision queries: discretisation, repair, coarsening, signed distances and crossings."""

from lobofit.constants import tuned


class Discretisation:
    """Masses and Laplacians of a triangle mesh."""

    MIN_VERTEX_AREA = tuned(1e-3, "1", "Least area of a vertex, over the mean area")
    MIN_FACE_AREA = tuned(
        0.01, "1", "Least area over longest edge squared in the Laplacian: an angle of about 1 degree"
    )
    LINK_WEIGHT = tuned(0.3, "1", "Weight in the Laplacian of a link between vertices that no face joins")


class EdgeFlips:
    """Flipping edges towards the Delaunay triangulation."""

    MAX_ROUNDS = tuned(12, "rounds", "Most rounds of independent flips")
    MIN_EXCESS = tuned(1e-6, "rad", "Excess over pi of the two angles opposite an edge, above which it is flipped")
    FOLD_COSINE = tuned(0.0, "1", "Cosine between the two new faces' normals, up to which a flip would fold them")


class Coarsening:
    """Sampling the coarse mesh from the fine one."""

    CHORD_RATIO = tuned(0.9, "1", "Typical length of a straight line, over that of the path along a mesh's edges")
    MAX_DETOUR = tuned(1.5, "1", "Path length over straight distance, above which the path has gone round a fold")
    SWEEP_DIRECTION = tuned((0.13, 1.0, 0.07), "1", "Samples are taken in this direction: up, tilted to break ties")
    QUEUE_PER_VERTEX = tuned(8, "entries", "Capacity of the queue of the search round a sample, for each fine vertex")
    MIN_FACE_AREA = tuned(0.04, "1", "Area over longest edge squared, up to which a coarse face is dropped as a sliver")


class Subdividing:
    """Refining a garment to an edge length. A "spacing" is that length."""

    MIN_LENGTH = tuned(5e-4, "m", "Shortest edge that may be asked for: five times the welding distance")
    MIN_HEIGHT = tuned(0.2, "spacings", "Least height and base of the triangle for which a pattern is made")
    HEIGHT_STEP = tuned(0.5, "spacings", "Range of heights of the faces that share a pattern")
    SIDE_CLEARANCE = tuned(0.5, "spacings", "Least distance from a point inside a face to its sides")
    RELAXATIONS = tuned(2, "rounds", "Of Laplacian smoothing, of the points inside a face")
    CREASE_ANGLE = tuned(0.96, "rad", "Turn across an edge, or along a border, from which it stays sharp: 55 degrees")
    FLAT_SHADED = tuned(0.75, "1", "Share of polygons with one normal each, above which normals mark no crease")
    MIN_SPREAD = tuned(1e-9, "1", "Ratio of the moments of a vertex's edges, below which they lie in a line")
    MAX_DEFLECTION = tuned(0.7, "1", "Tangent less chord, over the chord, from which an edge's end stays straight")
    MAX_RIDGE = tuned(0.7, "rad", "Most that curving may add to a hinge's turn, as it would along a sliver")
    MIN_EDGE = tuned(0.6, "spacings", "Length under which an edge is collapsed, if that removes a new inner vertex")
    COLLAPSE_ROUNDS = tuned(12, "rounds", "Most rounds of independent collapses")
    COLLAPSE_COSINE = tuned(0.7, "1", "Least cosine between a face's normals before and after a collapse")
    REMESH_ATTEMPTS = tuned(8, "rounds", "Most tries at remeshing without a new crossing")
    KEPT_GAP = tuned(0.5, "1", "Least share of a gap to the skin or a lining that curving leaves")
    LINING_GAP = tuned(0.004, "m", "Distance within which other cloth is a lining")
    GAP_TOLERANCE = tuned(1e-5, "m", "Move towards the skin that is too small to count")
    SEAM_NEIGHBOURS = tuned(16, "faces", "Searched round a point of a border, for cloth that it meets")
    SEAM_SLACK = tuned(3e-4, "m", "Most that curving may part a border from cloth that it meets")


class Repair:
    """Welding and orienting meshes."""

    WELD_DISTANCE = tuned(1e-4, "m", "Distance within which a garment's vertices are merged")
    BODY_WELD_DISTANCE = tuned(1e-6, "1", "Distance within which a body's vertices are merged, over its longest extent")
    DEGENERATE_AREA = tuned(1e-14, "m²", "Area up to which a face is removed")
    ENCLOSED = tuned(0.75, "1", "Winding number above which a doubled face is inside a body. On its skin it is ½.")
    FLAT_VOLUME = tuned(0.015, "1", "Volume over area^1.5, up to which a shell is flat and has no inside")


class SignedDistance:
    """Which side of the skin a point is on, and the direction out of the body."""

    WINDING_ACCURACY = tuned(1.4, "1", "Of the fast winding number: twice libigl's speed, far from mistaking 0 for 1")
    OVER_FACE_COSINE = tuned(0.95, "1", "Cosine of offset and face normal, from which that normal gives the sign")
    OVER_BURIED_COSINE = tuned(0.9, "1", "The same cosine, above which an inside point is over a face's buried part")
    MIN_OFFSET = tuned(1e-5, "m", "Distance to the skin below which the offset has no reliable direction")
    MAX_DISTANCE = tuned(1e6, "m", "Range of a query that has no limit")


class BuriedFaces:
    """Finding the faces of a body that lie inside it."""

    PROBE_LIFT = tuned(2e-4, "1", "Height of a probe above its face, over the body's longest extent")
    PROBE_STRIDE = tuned(50, "faces", "Away from crossings, one face in this many is probed")
    CORNER_INSET = tuned(0.05, "1", "Barycentric weight of the other two corners in a probe near a corner")


class CrossingSearch:
    """The broad phase of the search for crossing triangles."""

    PAIRS_PER_ROW = tuned(32768, "pairs", "First capacity of the list of candidates, for each row")
    LEAF_SIZE = tuned(4, "faces", "Size of a leaf of the bounding volume hierarchy")
