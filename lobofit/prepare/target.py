"""One row of a batch: a body to dress, with the map from the source's bones to its own."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.rig.bone_map import BoneMap, map_bones
from lobofit.rig.bones import Bones


@dataclass(frozen=True, eq=False)
class Target:
    body: Body
    bones: Bones  # the body's own, of those that the source has too
    bone_map: BoneMap  # from the source to the body
    bone_map_back: BoneMap | None  # from the body to the source, if the cycle error is wanted

    @classmethod
    def of(cls, source: Body, body: Body, cycle: bool = False) -> "Target":
        with reading(body.avatar.name):
            Mesh.of(body.avatar.vertices, body.avatar.faces).checked()
            if not np.isfinite(body.skeleton.transforms).all():
                raise InputError("a joint is NaN or infinite, or its trunk has no length. Mend the skeleton.")
        bone_map, bones = map_bones(source.skeleton, body.skeleton, source.limb_ends, body.limb_ends)
        back = map_bones(body.skeleton, source.skeleton, body.limb_ends, source.limb_ends)[0] if cycle else None
        return cls(body, bones, bone_map, back)


@dataclass(frozen=True, eq=False)
class CachedFrame:
    """One frame of a garment's point cache. It takes the place of the garment on its source."""

    points: Array  # (N, 3) the vertices of all the layers that are on that source
    body: Body  # the source in that frame
