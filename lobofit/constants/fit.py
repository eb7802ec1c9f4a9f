"""The rest fit. Energies are pure numbers, so a spring's stiffness for each unit of area is in 1/m⁴."""

from lobofit.constants import measured, tuned


class Transfer:
    """LoBoMap Blending."""

    HIP_DROP_TOP = tuned(0.16, "m", "Height above the hips at which cloth stops following the hip joints' drop")
    ROOT_RADIUS = tuned(0.15, "m", "Gaussian radius within which cloth on the trunk follows a shoulder or hip joint")


class Footwear:
    """Telling shoes from socks, and measuring feet."""

    SOCK_GAP = tuned(0.007, "m", "Gap to the skin within which a sock lies")
    PROUD_SHARE = tuned(0.05, "1", "Share of the cloth on the feet that must stand further off for it to be shoes")
    SHOE_GAP = tuned(0.035, "m", "Gap to the skin within which a shoe's upper lies")
    CLOSE_SHARE = tuned(0.3, "1", "Share of the cloth on the feet that must be so close")
    SAMPLES = tuned(1000, "points", "Sampled on a foot's skin")
    TILT_COST = tuned(0.02, "m/rad²", "Height of a foot's centre that costs as much as its sole's tilt from the shin")
    FORWARD_BIAS = tuned(0.02, "m", "Added forwards to a foot's heading, which a stump does not have")
    INSTEP = tuned(0.7, "1", "Share of a foot's length, from the heel, at which its forefoot's height is taken")
    TOES = tuned(0.85, "1", "The same past which its toes' height above the sole is taken")
    TOE_SPRING = tuned(0.015, "m", "Height of the toes that is their own shape, and no bend")
    MIN_SIZE = tuned(0.02, "m", "Least width, height and length that a foot is taken to have")


class Hood:
    """Telling a hood that lies on the shoulders from a hat."""

    COWL_GAP = tuned(0.06, "m", "Gap to the neck or trunk within which cloth lies on it")
    COWL_AREA = tuned(0.001, "m²", "Area of such cloth that makes a cowl")
    ON_SKULL = tuned(0.9, "1", "Skin weight on the head above which a hood's cloth is placed as a hat is")
    CROWN_RADIUS = tuned(0.05, "m", "Distance from the trunk's axis within which a collar has no such cloth")


class Initial:
    """Bringing the transferred cloth to the target's skin."""

    MAX_RAY_DEPTH = tuned(0.02, "m", "Depth of a source vertex along its bone ray beyond which the ray's hit is wrong")
    VOTE_SCALE = tuned(0.03, "m", "Clearance, or disagreement with its neighbours, that halves a ray's weight")
    MIN_VOTE = tuned(1e-4, "1", "Weight of a vertex with no valid ray")
    VOTE_ITERATIONS = tuned(4, "1", "Reweighted smoothings of the rays' displacements")
    FLOW_STEPS = tuned(8, "1", "Steps that advect buried cloth out of the body")
    WARM_FLOW_STEPS = tuned(3, "1", "The same, from a warm start")
    SMOOTH_BEFORE_END = tuned(3, "steps", "When the flow's displacement is smoothed, counted from its end")
    SHALLOW = tuned(0.008, "m", "Depth up to which buried cloth is left to the contact energy")
    BARE_LIMB = tuned(
        0.9, "1", "Skin's weight on limbs that the garment is not on, above which it pushes only deep cloth"
    )
    BARE_LIMB_DEPTH = tuned(0.04, "m", "That depth")
    OVERSHOOT = tuned(1.05, "1", "Factor on the distance to the skin in a step of the flow")
    STEP_CLEARANCE = tuned(0.002, "m", "Added to each step")
    MAX_STEP = tuned(0.04, "m", "Longest step")
    FLOW_RADIUS = tuned(0.03, "m", "Radius for smoothing the steps along the cloth")
    OUTSIDE_VOTE = tuned(0.3, "1", "Weight in that smoothing of a vertex that is already outside")
    BONE_RADIUS = tuned(0.005, "m", "Added to the distance from a bone, to keep the field finite on it")


class SkinContact:
    """Finding the skin under a vertex, and the energies of contact with it."""

    MAX_SPIKE = tuned(0.06, "m", "Longest spike of the body that cloth is lifted over")
    SPIKE_COSINE = tuned(0.5, "1", "Cosine between skin and cloth normals below which a vertex is on a spike's side")
    RAY_OFFSET = tuned(1e-3, "m", "Distance past a hit at which a second ray starts")
    RANGE = tuned(0.05, "m", "Distance from the skin beyond which its tangent plane is ignored")
    TIGHT_FADE = tuned(0.005, "m", "Width past OnSkin.TIGHT over which tightness fades out")
    BRIDGING = tuned(0.002, "m", "Error past which tightness grows linearly, so that cloth bridges a crease")


class Shear:
    """Softening shear where the body forces a stretch s times greater one way. The anisotropy is s + 1/s."""

    NEUTRAL_ANISOTROPY = tuned(2.8, "1", "Anisotropy at which shear has the user's weight")
    MAX_ANISOTROPY = tuned(8, "1", "Anisotropy past which it softens no more")
    SKIRT_HEIGHTS = tuned((0.1, 0.2), "m", "Heights above the hips between which a skirt's factor fades to a top's")


class Coarse:
    """The coarse solve. Its contact stiffness is a factor that doubles in each round, up to 1."""

    MAX_STEP = tuned(0.03, "m", "Longest move of a coordinate in one L-BFGS step, in every stage")
    COLD_STIFFNESS = tuned((1 / 32, 1 / 8, 1 / 16, 1 / 64), "1", "First round's contact stiffness, in each attempt")
    FIRM_STIFFNESS = tuned(1 / 4, "1", "Stiffness from which the cloth has found its place. A warm start begins here.")
    SOFT_STIFFNESS = tuned(1 / 16, "1", "Stiffness that the preconditioner assumes for the rounds before that")
    SURE_RETRIES = tuned(2, "1", "Retries that any tangled fit gets")
    NEARLY_CLEAN = tuned(60, "vertices", "Tangled vertices under which a fit is worth one more")
    DAMPING = tuned(1e5, "1/m⁴", "Proximal spring to a round's start, without which soft modes magnify rounding")
    AREA_RANGE = tuned((0.1, 1.0), "m²", "A layer's area is clamped to this in scaling drift and damping")
    MAX_LOFT = tuned(0.03, "m", "Most of its source's gap that loose cloth tries to keep")
    ATTACHMENT_YIELD = tuned(0.02, "m", "Slide along the bones past which the attachment's force stops growing")
    BARRIER_STIFFNESS = tuned(1e7, "1/m⁴", "Stiffness of the priors' planes")
    CROSSING_STIFFNESS = tuned(3e4, "1/m²", "Stiffness of the contacts that separate one crossing face")
    CROSSING_REACH = tuned(0.1, "m", "Furthest that those contacts may move the cloth from its start")
    SPIKE_FORCE = tuned(30.0, "1/m", "Their force on a vertex above which it rests on them, as on a spike")
    ALLOWED_DEPTH = tuned(0.002, "m", "Depth to which a coarse triangle may cut the body, as it does on the source")
    DEEP_CROSSING = tuned(0.005, "m", "Depth of a crossing for which a warm start gets extra rounds")
    EXTRA_ROUNDS = tuned(2, "1", "Those rounds")
    RESOLUTION = tuned(0.04, "m", "Rest distance under which the coarse mesh cannot tell two sheets apart")
    SELF_POOLING = tuned(0.03, "m", "Radius within which self-crossings agree on a direction")
    BODY_POOLING = tuned(0.02, "m", "The same for crossings with the body")
    MAX_MOVE = tuned(10, "tolerances", "Largest move of any vertex in a round that counts as converged")


class Fine:
    """The fine solve."""

    ANCHOR = tuned(2.5e5, "1/m⁴", "Spring to the prolonged mesh. It keeps the coarse shape at lengths above 5 cm.")
    SPIKE_ANCHOR = tuned(2.5e7, "1/m⁴", "The same where the coarse mesh rests on a spike: above 1.5 cm")
    SEPARATION = tuned(3, "1", "Factor on the user's separation, since a fine mesh can follow finer shapes")
    TIGHTNESS = tuned(6, "1", "Factor on the user's tightness")
    WARM_ROUNDS = tuned(1, "1", "Most rounds from a warm start")


class Stacking:
    """Putting each of an outfit's garments over those under it."""

    ROUNDS = tuned(8, "1", "Most rounds of pressing and lifting")
    CLEARANCE = tuned(0.005, "m", "Gap that the first round opens between two garments")
    FADE = tuned(0.8, "1", "Factor on that gap in each round, since a crease may have no room for it")
    TOLERANCE = tuned(0.4, "clearances", "Shortfall of that gap that needs no lift")
    MAX_DEPTH = tuned(0.08, "m", "Deepest that cloth is lifted from under another garment")
    MAX_OVERLAP = tuned(0.015, "m", "Most that one round moves two faces apart for crossing")
    SLANT = tuned(1.5, "1", "Most that it moves two garments apart, for each metre between their gaps to the skin")
    SAME_SIDE_COSINE = tuned(0.3, "1", "Cosine between two outward directions above which they agree")
    RADIUS = tuned(0.04, "m", "Radius for smoothing those directions")
    REACH = tuned(0.06, "m", "Distance at which cloth no longer follows a small lift")
    REACH_GROWTH = tuned(2.5, "1", "What that distance gains for each metre of the lift")
    BLUR = tuned(0.06, "m", "Radius in space over which a round's displacements are averaged")
    SKIN_GAP = tuned(0.002, "m", "Gap to the skin that pressed cloth keeps")
    PRESSED_SHARE = tuned(0.5, "1", "Share of any further gap that it gives up in one round")
    THICKNESS = tuned(0.02, "m", "Distance within which cloth stops being pressed when its neighbour does")


class Memory:
    """What one row of a rest fit needs on a GPU at its peak."""

    CLOTH_VERTEX = measured(1500, "bytes", "For each vertex of the garment")
    BODY_FACE = measured(550, "bytes", "For each face of the body")
