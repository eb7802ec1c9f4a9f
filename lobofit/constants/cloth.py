"""Drape and simulation, in SI units."""

from lobofit.constants import derived, measured, published, tuned


class Model:
    """Masses and springs from a fabric."""

    MIN_AREA = tuned(0.6, "median areas", "Least area for a vertex's mass. A lighter vertex could not be held stiffly.")
    MAX_STIFFNESS = tuned(3, "moduli", "Cap on the spring of a sliver's short edge")
    PIN_LENGTH = tuned(0.45, "spacings", "Root of a vertex's area from which its pin is stiffer in proportion")
    BUCKLING = tuned(22, "1", "A coarse edge of length l resists compression with this times B / l²")


class Step:
    """The time integrator."""

    GRAVITY = published(9.81, "m/s²", "Acceleration of free fall", "standard gravity, to three figures")
    CFL_SPEED = derived(34.56, "m/s", "Spacing over substep, so the fastest wave: 32 substeps a waypoint at 18 mm")
    BENDING_INTERVAL = tuned(4, "substeps", "Between passes over the hinges and the viscosity")
    VISCOSITY = tuned(100.0, "1/s", "Rate at which neighbours lose their relative velocity")
    MIN_LENGTH = tuned(0.6, "rest lengths", "An edge shorter than this is projected back in full")
    MAX_LENGTH = tuned(1.2, "rest lengths", "So is one longer than this")
    FOLD_LIMIT = tuned(
        0.5, "1", "Sine of a hinge's change of angle past which it is too: the fine mesh could not follow"
    )
    HINGE_RELAXATION = tuned(0.5, "1", "Share of a full projection for one hinge, since a dozen act on each vertex")
    PIN_STIFFNESS = tuned(1.8e5, "1/s²", "A soft pin's stiffness for each unit of mass")
    MAX_PIN_GAIN = tuned(0.5, "1", "Largest share of its error that a soft pin removes in a substep")
    PIN_YIELD = tuned(0.012, "m", "Error past which a soft pin pulls no harder, so that a thigh can push it aside")


class Contact:
    """Contact with the body, the floor and other cloth. It is detected once a waypoint."""

    RANGE = tuned(0.022, "m", "Distance from which a surface may reach a vertex before the next waypoint")
    MARGIN_SHARE = tuned(0.3, "1", "Cap on a vertex's margin over its longest edge: enough for its faces to clear too")
    MARGIN_CAPS = tuned((0.006, 0.02), "m", "Range of that cap")
    MIN_MARGIN = tuned(0.002, "m", "Least margin from the skin")
    HARD_MARGIN = tuned(0.003, "m", "Distance from the skin or floor within which contact is rigid")
    SOFT_GAIN = tuned(0.1, "1", "Beyond that, the share of a vertex's depth in its margin that a substep removes")
    MAX_RECOVERY = tuned(0.004, "m", "Lift of buried cloth in one waypoint. More would throw it.")
    FLOOR_RECOVERY = tuned(1e-4, "m", "Lift from under the floor in one substep")
    ON_SKIN = tuned(1e-4, "m", "Distance within which the offset from the skin has no direction to trust")
    BEHIND = tuned(-0.3, "1", "Cosine between that offset and the face's normal below which a vertex is buried")
    PROBE = tuned(0.012, "m", "Distance along the normal at which a crease's other side is looked for")
    PROBE_RADIUS = tuned(0.8, "1", "Radius of that search, over the probe's height above the first side")
    CREASE_COSINE = tuned(-0.2, "1", "Cosine between two sides' normals below which they make a crease")
    MIN_CREASE = tuned(0.024, "m", "Narrowest crease that cloth may lie in")
    MAX_EXPULSION = tuned(0.01, "m", "Push out of a narrower one, in one waypoint")
    PARALLEL = tuned(0.2, "rad", "Angle between a crease's sides below which its opening is unsure")
    SELF_THICKNESS = tuned(0.012, "m", "Gap between two sheets, with room for the detail that the coarse mesh lacks")
    SELF_REST_SHARE = tuned(0.7, "1", "Or this share of their rest distance, if that is less")
    SELF_COSINE = tuned(0.6, "1", "Least cosine between a face's normal and the offset of a vertex that is over it")
    SELF_GAIN = tuned(0.25, "1", "Share of a contact's depth that a substep removes, since a vertex may be in several")
    SELF_RECOVERY = tuned(0.003, "m", "Most that two sheets are parted in one waypoint")
    SELF_FRICTION = tuned(0.2, "1", "Coulomb coefficient between sheets")


class Pinch:
    """Cloth between two parts of a body that is used as it was animated."""

    WEARER = tuned(0.5, "1", "Share of a vertex's largest skin weight from which a bone wears it")
    CRUSHED = derived(0.006, "m", "Gap between two skins in which a vertex is caught: twice the hard margin")
    BURIED = tuned(0.002, "m", "Depth in an intruder at which it is too")
    DRAGGED = tuned(1.2, "rest lengths", "And the stretch of an edge, while an intruder touches it")
    HOOKED = tuned(0.3, "1", "Cosine between another limb's normal and the cloth's at which that limb is under it")
    HOLD = tuned(0.04, "m", "Distance within which an intruder that is round or under a vertex keeps it caught")
    RELEASE = tuned(0.006, "m", "Height over the intruder at which it is free")
    ROOM = tuned(0.015, "m", "Gap between two skins under which cloth may not fit. Mending leaves 2 cm.")
    APPROACH = tuned(0.06, "m", "Distance at rest past which two skins, or two sheets, are from afar")
    RADIUS = tuned(0.05, "m", "Distance from pinched skin within which cloth's faults count as pinched")
    DEEP = tuned(0.004, "m", "Depth in the body from which a coarse vertex there is not worth untangling")
    SPREAD = tuned(0.05, "m", "Geodesic distance from a buried coarse vertex within which the fine mesh is caught")
    REACH = tuned(0.012, "m", "Furthest that a contact of untangling may move cloth that is in a pinch")
    PATIENCE = tuned(3, "rounds", "Stall at which untangling gives up, if only pinched cloth is left")
    SAMPLES = tuned(8000, "1", "Points of the skin that are tested: one every 15 mm on a human")
    RAY_OFFSET = derived(1e-5, "m", "Height over its own face from which a ray starts")


class Colliders:
    """Objects that stand still round a posed body."""

    SIZES = tuned((0.03, 300.0), "m", "Range of an object's extent, outside which its units must be wrong")
    PARKED = tuned(0.5, "m", "Distance from which it comes to its place, once the body is in its pose")
    WAYPOINTS = tuned(42, "1", "In which it comes, a centimetre or so at a time")
    SAMPLES = tuned(2000, "1", "Points of its surface that decide from which side")


class Loop:
    """Cloth whose last frame leads into its first."""

    LEAD_IN = tuned(1.0, "s", "Of the cycle before, in which the cloth gets up to speed")
    FADE = tuned(0.4, "s", "At the end, in which the cloth fades into that of the lead-in")
    MIN_FRAMES = derived(3, "1", "Fewest frames that have a velocity at each end")
    SAME_POSE = tuned(0.25, "steps", "Distance between the last pose and the first under which they are one frame")
    CUT = tuned(3, "steps", "The same above which the motion does not repeat")
    CUT_DISTANCE = tuned(0.02, "m", "Added to that")


class Drape:
    """Moving into a pose and coming to rest, and going on through a sequence."""

    WAYPOINT = tuned(1 / 60, "s", "Time between waypoints")
    DRAG = tuned(10.0, "1/s", "Rate at which the cloth loses velocity: about what stops a hanging skirt soonest")
    MOVING_FRICTION = tuned(0.3, "1", "Factor on friction until the body stops. Otherwise a hem sticks and bunches.")
    WINDOW = tuned(6, "waypoints", "Interval over which the cloth's speed is measured")
    MAX_WINDOWS = tuned(12, "1", "Windows after the body stops at which the cloth is stopped too")
    SETTLED_SPEED = tuned(0.04, "m/s", "Speed under which a vertex is at rest")
    SETTLED_SHARE = tuned(0.98, "1", "Share of the vertices that must be")
    SOUND_LENGTHS = derived((0.5, 1.4), "1", "Squash and stretch past which a drape is retried: the default limits")
    RETRY_PINS = tuned(0.2, "1", "Factor on the pins' stiffness in that retry, so that cloth can ride out of a crease")
    AIR_DRAG = tuned(2.0, "1/s", "Rate at which still air takes the cloth's velocity in a sequence")
    MIN_SUBSTEPS = tuned(4, "1", "For a waypoint of a sequence. A body that jumps faster than that allows is slowed.")


class Detail:
    """Restoring the fine mesh after a drape. Bending and shear hold at the default settings, and scale with them."""

    ANCHOR = tuned(4e6, "1/m⁴", "Spring to the prolonged coarse cloth, firm enough to keep its new folds")
    STRAIN = tuned(2e4, "1/m²", "Weight of the edges' strain: posed cloth keeps its lengths before its angles")
    STRAIN_LIMITS = tuned((0.75, 1.08), "rest lengths", "Range within which an edge's strain is free")
    BENDING = tuned(0.4, "1", "Weight of bending")
    SHEAR = tuned(100.0, "1/m²", "Weight of shear")
    FRAME_STEPS = tuned(0.25, "1", "Share of the user's fine steps that a simulated frame takes")
    UNFOLD_ANCHOR = tuned(1e4, "1/m⁴", "The spring where the new folds are smoothed out round a tangle")
    UNFOLD_ROUNDS = tuned(2, "1", "Factor on the user's fine rounds there")
    UNFOLD_RADIUS = tuned(0.07, "m", "Geodesic radius of that region")
    UNFOLD_FEATHER = tuned(0.03, "m", "Radius over which it fades out")


class Wrinkles:
    """Buckling on a layer's own mesh."""

    GOOD_EDGE = tuned(0.007, "m", "Length of edges that a mesh which is too coarse is advised to have")
    MAX_EDGE = measured(0.01, "m", "Mean edge above which a mesh is left smooth. At 13 mm silk is jagged.")
    MAX_COMPRESSION = tuned(100.0, "N/m", "Cap on cotton's modulus. Its own would lock the mesh, like crumpled paper.")
    COMPRESSION_POWER = tuned(0.25, "1", "Power of a fabric's rigidity, over cotton's, by which that cap grows")
    MAX_TENSION = tuned(200.0, "N/m", "Cap on the modulus in tension. At 1,000 folds sharpen, and tangle more.")
    STIFFENING = tuned(14.0, "1", "Growth of a hinge's stiffness with its turn: its torque doubles by 15 degrees")
    ANCHOR = tuned(400.0, "N/m³", "Cotton's spring to the smooth cloth, for each unit of area")
    ANCHOR_POWER = tuned(-0.8, "1", "Power of a fabric's rigidity, over cotton's, by which that spring grows")
    ANCHORS = tuned((40.0, 1000.0), "N/m³", "Range of that spring")
    PIN_ANCHOR = tuned(4e3, "N/m³", "The same at a waistband or shoulders")
    FIXED_ANCHOR = tuned(1e7, "N/m³", "The same for what must not move")
    TIES = tuned(0.3, "moduli", "Stiffness of a tie, which keeps pleats and linings in order")
    SEAMS = tuned(3, "moduli", "The same between two borders")
    THICKNESS = tuned(0.003, "m", "Gap from the skin and between sheets, or down to half that where less at rest")
    SELF_REST_SHARE = tuned(0.5, "1", "Share of two sheets' rest distance that they keep, if that is less")
    SELF_RANGE = tuned(0.007, "m", "Distance within which sheets are in contact for a round")
    SKIN_STIFFNESS = tuned(5e5, "N/m³", "Weight of contact with the skin and the floor")
    SELF_STIFFNESS = tuned(15.0, "N/m", "Weight of one contact between sheets")
    CONTACT_SPRING = tuned(3e3, "N/m³", "Spring that stands for those contacts in the preconditioner")
    MAX_STEP = tuned(7e-4, "m", "Longest move in one step. At 2 mm folds pass through each other.")
    FROM_SMOOTH = tuned((20,) * 9, "steps", "Of each round, from smooth cloth")
    FROM_LAST_FRAME = tuned((25, 25), "steps", "The same from the last frame's wrinkles")
    ENERGY_SCALE = derived(1e5, "1/J", "Factor on the energies, which in joules are too small for fixed-point sums")


class WeightFitting:
    """The drapes that skin weights are fitted to."""

    POSES = tuned(48, "1", "Poses in which the skinned cloth must clear the body")
    DRAPED_POSES = tuned(12, "1", "The first so many of them, in which it is draped too")
    SPACING = tuned(0.018, "m", "Of the mesh on which weights are fitted")
    DRAPE_SPACING = tuned(0.03, "m", "Of the draped mesh. Weights cannot follow folds, so a coarser one will do.")
