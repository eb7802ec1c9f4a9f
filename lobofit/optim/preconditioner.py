"""An approximate inverse of the objective's Hessian, which L-BFGS starts from.

Bending makes the Hessian a fourth-order operator: H ≈ 2 K M⁻¹ K. M is the diagonal matrix of vertex areas, and K is a
Laplacian plus the square roots of the stiffness of the springs, contacts and ties. Solving with K twice is far cheaper
than factoring the product, and one (V, V) matrix K serves x, y and z.
"""

from typing import Any

from torch import Tensor

from lobofit.optim.linear import Solve


def screening(stiffness: Any, areas: Any) -> Any:
    """K's diagonal term √(k m), for springs of stiffness k at vertices of area m, as arrays or tensors.

    It contributes 2k to 2 K M⁻¹ K, which is the Hessian of the spring's energy k |x - p|².
    """
    return (stiffness * areas) ** 0.5


def preconditioner(root: Solve, areas: Tensor) -> Solve:
    """The map g ↦ K⁻¹ (M / 2) K⁻¹ g on (B, V, 3) gradients, for `root` = K⁻¹ and (B or 1, V) areas."""
    half_areas = (areas[..., None] / 2).repeat(1, 1, 3)  # a broadcast product is five times as slow
    return lambda gradient: root(half_areas * root(gradient))
