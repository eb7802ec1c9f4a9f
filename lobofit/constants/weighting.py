"""Fitting skin weights to cloth in many poses."""

from lobofit.constants import derived, tuned


class WeightGraph:
    """The coarse graph that weights are fitted on."""

    NEIGHBOURHOOD = tuned(0.1, "m", "Radius of the cloth whose joints a vertex may take up")
    UPSAMPLING_RADIUS = tuned(0.5, "spacings", "Radius for spreading a coarse vertex's correction over the fine mesh")
    UPSAMPLING_PASSES = tuned(3, "1", "Times that the coarse vertices' remaining error is spread")


class InitialWeights:
    """The weights that the fit starts from."""

    MAX_INFLUENCES = derived(4, "joints", "Most for one vertex: one set of glTF's joints and weights")
    NEIGHBOURHOOD_SHARE = tuned(0.03, "1", "Weight added for the joints that move the cloth around a vertex")
    ADJACENT_SHARE = tuned(0.04, "1", "Weight added for the joints next to those in the skeleton")
    NEGLIGIBLE = tuned(0.002, "1", "Greatest initial weight of a joint that is left out of the fit")


class WeightCosts:
    """The objective. Each cost's weight is relative to that of contact."""

    DRAPE = tuned(0.03, "1", "Weight of the distance to the simulated drapes")
    STRAIN = tuned(0.03, "m", "Weight of the edges' strain")
    BENDING = tuned(40.0, "1/m", "Weight of the change in curvature")
    LAYERING = tuned(0.1, "1", "Weight of the slip between sheets that lie on each other")
    REGULARISATION = tuned(1e-6, "m", "Weight of the squared gains, which keeps weights near their start")
    DRAPE_TOLERANCE = tuned(0.01, "m", "Distance from a drape at which its cost turns from quadratic to linear")
    LAYER_GAP = tuned(0.005, "m", "Gap, and slip, at which two sheets begin to part")
    CONTACT_MARGINS = tuned((0.002, 0.008), "m", "Least and greatest gap to the skin that cloth is asked to keep")
    CONTACT_RAMP = tuned(0.002, "m", "Depth over which the contact force rises to its full size")
    CONTACT_FALLOFF = tuned(0.04, "m", "Depth at which that force is halved again, since such cloth cannot be saved")
    MIN_OVERLAP = tuned(0.005, "1", "Dot product of cloth's and skin's weights below which the skin is another limb's")
    MIN_EDGE = tuned(0.009, "m", "Least rest length that an edge's strain is measured against")
    COMPRESSION = tuned(0.3, "1", "Cost of compression over that of stretch")


class WeightFit:
    """The optimiser, which is Adam."""

    ROUNDS = tuned(8, "1", "Searches for the nearest skin")
    STEPS_PER_ROUND = tuned(12, "steps", "Taken after each search")
    PRUNING_STEPS = tuned(60, "steps", "Taken before only four joints are left at each vertex")
    LEARNING_RATE = tuned(1.1, "1", "Size of a step in the gains")
    INITIAL_RATE_FACTOR = tuned(1.05, "1", "Factor on that rate at the start, which falls by one over the whole fit")
    BETA1 = tuned(0.8, "1", "Decay of the gradient's running mean")
    BETA2 = tuned(0.95, "1", "Decay of its running mean square")
    SMOOTHING = tuned(3.0, "edges²", "Squared radius for smoothing each step: about two edges")
    POSE_GROUPS = tuned(6, "1", "Groups of poses, each with its own contact samples of the cloth")
    CACHED_TREE_FACES = tuned(30_000, "faces", "Above this, a body's trees are rebuilt for each search, to save memory")
