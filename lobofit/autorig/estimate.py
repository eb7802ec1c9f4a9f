"""A skeleton and skin weights from the shape of a standing biped. Only that one mesh decides them."""

from functools import partial

import numpy as np
from scipy import sparse

from lobofit.autorig.confidence import require_biped
from lobofit.autorig.core import find_spine
from lobofit.autorig.front import faces_forward
from lobofit.autorig.joints import place_joints
from lobofit.autorig.legs import LegPair, find_legs
from lobofit.autorig.memory import remembered
from lobofit.autorig.symmetry import body_axes
from lobofit.autorig.voxels import Voxels, voxelise
from lobofit.autorig.weights import joint_radii, skin_weights
from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.mesh.topology import half_edge_corners, submesh
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import CHAINS, ROLES, SIDES, SPINE
from lobofit.model.space import affine

ESTIMATED = "its rig was estimated from its shape (`lobofit check --picture` draws it, and `lobofit rig` saves it)"

_ROOTS = ("", SPINE[-1], SPINE[-1], "Hips", "Hips")  # what each of CHAINS hangs from
_PARENTS = [role for root, chain in zip(_ROOTS, CHAINS, strict=True) for role in (root, *chain[:-1])]
# Mixamo's names, by which a saved rig's roles are recognised again, here and by other tools.
_NAMES = {"HeadTop": "HeadTop_End"} | {side + "Finger": side + "HandMiddle1" for side in SIDES}


def estimate_rig(
    vertices: Array, faces: Array, up: Array | None = None, facing: Array | None = None
) -> tuple[Skeleton, sparse.csr_array]:
    """A skeleton with every role, in the mesh's own units and axes, and its (V, J) skin weights.

    The faces are `outward_faces`. `up` and `facing` are (3,) directions, if they are known. An `InputError` says why
    a mesh cannot be rigged.
    """
    inputs = [vertices, faces, *(np.zeros(3) if axis is None else axis for axis in (up, facing))]
    try:
        balls = remembered(inputs, partial(_joint_balls, vertices, faces, up, facing))
    except InputError as error:
        given = " and ".join(name for name, axis in {"`up`": up, "`facing`": facing}.items() if axis is not None)
        raise InputError(
            f"it has no skin, and cannot be rigged as a standing biped{given and f' with that {given}'}: {error}. "
            "Export it with its skeleton and weights, give a file of `joints`, or `exclude` what is not the body."
        ) from None
    parents = np.array([ROLES.index(role) if role else -1 for role in _PARENTS])
    names = tuple(_NAMES.get(role, role) for role in ROLES)
    skeleton = Skeleton(names, parents, affine(np.eye(3), balls[:, :3]), {role: k for k, role in enumerate(ROLES)})
    return skeleton, skin_weights(vertices, faces, skeleton, balls[:, 3])


def _joint_balls(vertices: Array, faces: Array, up: Array | None, facing: Array | None) -> Array:
    """(R, 4) each role's position, and the body's radius there."""
    voxels, legs = _on_its_feet(voxelise(vertices, faces, body_axes(vertices, faces, up, facing)), up is not None)
    if facing is None:
        is_forward = faces_forward(voxels, legs, find_spine(voxels, legs))
    else:
        is_forward = bool(voxels.to_mesh.rotation[:, 2] @ facing > 0)
    if is_forward is False:
        voxels, legs = _on_its_feet(voxels.turned(1), is_upright=True)
    used, used_faces = submesh(faces)
    in_grid = voxels.to_mesh.inverse()(vertices[used])
    joints = place_joints(voxels, legs, find_spine(voxels, legs), in_grid, half_edge_corners(used_faces)[:, :2])
    require_biped(voxels, joints, in_grid, used_faces)
    if is_forward is None:
        raise InputError("neither its feet nor its head show which side is its front, so it needs `facing`")
    positions = voxels.to_mesh(np.array([joints[role] for role in ROLES]))
    return np.column_stack([positions, voxels.to_mesh.scale * joint_radii(voxels, joints)])


def _on_its_feet(voxels: Voxels, is_upright: bool) -> tuple[Voxels, LegPair]:
    """The grid with the stouter pair of limbs at its low end, and that pair."""
    grids = [voxels] if is_upright else [voxels, voxels.turned(2)]
    standing = [(grid, legs) for grid in grids if (legs := find_legs(grid))]
    if not standing:
        raise InputError("it does not stand on two legs that can be told apart")
    return max(standing, key=lambda found: found[1].volume)
