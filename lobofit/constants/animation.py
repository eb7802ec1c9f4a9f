"""Avatars that bring their own animation: reading their caches, and finding their bones and their floor."""

from lobofit.constants import derived, tuned


class Tracking:
    """Finding the bones' motion from a body's vertices."""

    SAMPLES = tuned(256, "vertices", "Sampled on each bone's skin")
    WEIGHT_POWER = tuned(4, "1", "Power of the skin weight by which they are drawn, to keep them away from the joints")
    ITERATIONS = tuned(8, "1", "Of reweighted least squares")
    OUTLIER = tuned(1.0, "1", "Residual, over a bone's median, at which a sample's weight has fallen to a quarter")
    NOISE = tuned(0.002, "m", "Added to that residual, so that skin which is nearly rigid all counts")
    PARENT_RADIUS = tuned(0.002, "m", "Size of a bone's skin below which it turns with its parent instead")


class BindPose:
    """Taking a shot's character back from the pose that it was saved in."""

    SAME_TURN = tuned(0.05, "rad", "Turn of every joint below which it is saved in its bind pose")
    SAME_LENGTH = tuned(0.05, "1", "Relative change in a bone past which the saved pose has other proportions")


class ShotFloor:
    """The ground under an animated body."""

    KEY_SECONDS = tuned(0.125, "s", "Time between the frames in which its lowest point is found")
    WINDOW = tuned(8, "keys", "Before and after a frame, over which the least is taken. No jump lasts as long.")


class ShotPlace:
    """Putting a target that takes a source's motion where the source stands."""

    FRAMES = tuned(5, "frames", "In which the two bodies' lowest points are compared")
    NEAR = tuned(0.08, "m", "Distance along an axis that is put down to the two bodies' builds")


class BodyCache:
    """Matching a body's point cache to its mesh."""

    DEFAULT_FPS = derived(30.0, "1/s", "Rate of a cache when nothing gives one, as for a clip")
    EDGE_QUANTILE = tuned(0.9, "1", "Share of the edges that must keep near their length in the mesh")
    MAX_STRAIN = tuned(2.0, "1", "Factor on an edge's length past which its vertices are taken to be others")
    SAME_SIZE = tuned(0.03, "1", "Relative difference in the median edge that is put down to the pose")
    SAMPLED_FRAMES = tuned(24, "frames", "In which the body's up axis, or a frame to rig, is looked for")
    UPRIGHT_COSINE = tuned(0.7, "1", "Between an axis and the line from the feet to the neck of a body that stands")
    ON_FLOOR = tuned(0.15, "m", "Distance of the soles from zero within which an axis is confirmed as up")
    ALIGNMENTS = tuned(4, "1", "Rounds of moving the frames rigidly onto their mean, where there is no rest mesh")
    RIG_TRIES = tuned(6, "frames", "Most that are tried for a rig, where there is no rest mesh")
