"""Refusing a skeleton that does not explain its mesh, since a wrong rig would ruin every garment in silence."""

from itertools import pairwise

import igl
import numpy as np

from lobofit.autorig.voxels import Voxels
from lobofit.backend.arrays import Array, norm
from lobofit.constants.autorig import Biped
from lobofit.errors import InputError
from lobofit.model.roles import ARMS, CHAINS, LEGS
from lobofit.model.space import along_segments
from lobofit.rig.bones import Joints


def trunk_length(joints: Joints) -> float:
    """The height of the shoulder joints above the hip joints."""
    return float((joints["LeftArm"] + joints["RightArm"] - joints["LeftUpLeg"] - joints["RightUpLeg"])[1] / 2)


def require_biped(voxels: Voxels, joints: Joints, vertices: Array, faces: Array) -> None:
    """Raise an `InputError` with the first thing that no standing biped has. The mesh is in the grid."""
    trunk = trunk_length(joints)
    spine = joints["Neck"] - joints["Hips"]
    if trunk < Biped.MIN_TRUNK * voxels.height:
        raise InputError("it has no trunk between its arms and its legs")
    if abs(spine[2]) > Biped.MAX_LEAN * spine[1]:
        raise InputError("its trunk is not upright over its legs")
    if joints["HeadTop"][1] - joints["Neck"][1] < Biped.MIN_HEAD * trunk:
        raise InputError("it has no head above its shoulders")
    skull = (joints["Head"] + joints["HeadTop"]) / 2
    if igl.winding_number(vertices, faces.astype(np.int64), skull[None]).min() < Biped.MIN_ENCLOSED:
        raise InputError("it is open where its head would be, as a garment is")
    if abs(joints["LeftArm"][1] - joints["RightArm"][1]) > Biped.SHOULDER_TILT * trunk:
        raise InputError("what would be its shoulders are at different heights")
    for leg in LEGS:
        bones = np.diff([joints[role] for role in leg[2::-1]], axis=0)
        if (norm(bones[:, ::2]) > Biped.MAX_LEG_LEAN * bones[:, 1]).any():
            raise InputError("its legs are bent or spread too far for standing")
    arms = [norm(np.diff([joints[role] for role in arm[1:]], axis=0)).sum() / trunk for arm in ARMS]
    if not Biped.ARM_LENGTHS[0] < min(arms) <= max(arms) < min(Biped.ARM_LENGTHS[1], Biped.ARM_RATIO * min(arms)):
        raise InputError(f"what would be its arms are {arms[0]:.1f} and {arms[1]:.1f} times as long as its trunk")
    for name, limbs in {"arms": [arm[1:4] for arm in ARMS], "legs": [leg[:3] for leg in LEGS]}.items():
        for limb in limbs:
            points = np.vstack([np.linspace(joints[head], joints[tail]) for head, tail in pairwise(limb)])
            if (voxels.depth_at(points) > 0).mean() < Biped.MIN_INSIDE:
                raise InputError(f"its {name} cannot be followed from end to end")
    if _unexplained_share(voxels, joints, trunk) > Biped.MAX_UNEXPLAINED:
        raise InputError("much of it is neither trunk, head nor limb")


def _unexplained_share(voxels: Voxels, joints: Joints, trunk: float) -> float:
    """The share of the volume that is far outside every bone's flesh, as the rest of a horse is for its hind legs."""
    bones = np.array([[joints[head], joints[tail]] for chain in CHAINS for head, tail in pairwise(chain)])
    points = voxels.points[:: len(voxels.points) // Biped.PROBES + 1]
    gaps = along_segments(points, bones[:, 0], bones[:, 1])[1] - voxels.depth_at(bones.mean(1))
    return float((gaps.min(1) > Biped.REACH * trunk).mean())
