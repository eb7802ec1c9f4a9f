"""Energies, optimisers, linear solvers, and the devices that they run on."""

from lobofit.constants import measured, tuned


class Energy:
    """The costs' kernels."""

    MAX_PER_ELEMENT = tuned(1e7, "energy", "Most that one element adds, so that the fixed-point sum cannot overflow")
    THIN_WING = tuned(0.1, "1", "Height over edge length of a hinge's wing, below which the hinge's weight fades")
    SLIVER_COTANGENT = tuned(100.0, "1", "Size of a corner's cotangent from which a triangle has no shape to keep")


class Lbfgs:
    """The batched L-BFGS."""

    HISTORY = tuned(6, "pairs", "Number of curvature pairs (s, y) that are stored")
    MIN_CURVATURE = tuned(1e-24, "energy", "Value of s·y up to which a pair is ignored")
    MAX_ENERGY_RATIO = tuned(2, "1", "Trial energy over current energy, from which a pair is ignored")
    STEP_GROWTH = tuned(2, "1", "Factor on the step length after an accepted trial, up to a length of 1")
    STEP_SHRINK = tuned(0.3, "1", "Factor on the step length after a rejected trial")


class Preconditioning:
    """How contacts enter the preconditioner, which has only isotropic springs."""

    CONTACT_SHARE = tuned(0.1, "1", "Share of a contact's weight that counts as a spring: it holds one direction only")
    CONTACT_REACH = tuned(1e-3, "m", "Height above its plane within which a contact counts as active")


class ConjugateGradients:
    """The GPU's solver for rows that each have their own matrix."""

    MAX_ITERATIONS = tuned(1000, "iterations", "Limit for a solve that does not reach its tolerance")


class Substructuring:
    """The GPU's solver for a matrix that all rows share."""

    MAX_DENSE = tuned(6000, "unknowns", "Largest matrix that is inverted whole, which takes 288 MB")
    MAX_DOMAIN = tuned(400, "unknowns", "Largest subdomain at the first level. It doubles at each further level")
    BLOCK_COLUMNS = tuned(192, "columns", "Fixed width of the right-hand side of every dense product")


class Gpu:
    """When a GPU is used, and how its memory is budgeted."""

    MIN_REFITS = measured(4, "refits", "Fewest for `auto` to take a GPU: starting and factoring cost 3 CPU refits")
    MAX_BATCH = tuned(256, "rows", "Largest automatic batch. A larger one gains no speed")
    USABLE_MEMORY = tuned(0.6, "1", "Share of free memory for rows. The rest is for factors, fragmentation and Warp")
    TREE_BYTES_PER_FACE = tuned(250, "B", "Memory of a bounding volume hierarchy while it is built")
    TREE_SPARE_BYTES = tuned(64 << 20, "B", "Memory that must be free beyond that")
    POOL_BYTES = tuned(1 << 30, "B", "Freed memory that Warp's pool holds, or each round would map its trees again")
    PINNED_COPY_BYTES = tuned(1 << 24, "B", "Size above which a tensor is copied to page-locked host memory")
    BLOCK_THREADS = tuned(256, "threads", "Size of a CUDA block")


class CudaGraphs:
    """When a repeated step is recorded as a CUDA graph."""

    MIN_REPEATS = tuned(4, "steps", "Fewest repeats that pay for the recording")
    MAX_STATE = tuned(
        4_000_000, "values", "Largest state. Above it the GPU is the limit, and a graph only holds memory"
    )


class HostCache:
    """Results that are shared between bodies."""

    TOPOLOGIES = tuned(4, "entries", "Most results that each `per_topology` function holds")
