"""One row of a batch: a body to dress, and all that the host works out for it."""

from dataclasses import dataclass

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body
from lobofit.prepare.path import Path, path_into
from lobofit.rig.bone_map import BoneMap, map_bones, role_rotations
from lobofit.rig.bones import Bones


@dataclass(frozen=True, eq=False)
class Frame:
    """A moment of a cached sequence, which takes the place of the garment on its source."""

    points: Array  # (N, 3) all layers' vertices, on the source
    source: Body  # rough
    exact: Body | None  # the same, for the way back


@dataclass(frozen=True, eq=False)
class Target:
    body: Body
    forward: BoneMap
    backward: BoneMap | None  # for the cycle error
    bones: Bones
    frame: Frame | None
    reference: "Target | None"  # the same pair in the pose whose solution this one starts from
    from_reference: Array | None  # (R, 3, 3) how each role has turned since then
    key: str | None  # names a solution that poses may start from, such as the avatar's at rest
    path: Path | None = None  # from rest, for a pose that is to be draped

    @property
    def kind(self) -> tuple[bool, ...]:
        """Equal for targets that can share a batch."""
        return tuple(part is None for part in (self.backward, self.frame, self.reference, self.path))

    def finish(self) -> None:
        """Do now what would otherwise be done when first needed, perhaps in another process."""
        for body in filter(None, [self.body, *((self.frame.source, self.frame.exact) if self.frame else ())]):
            body.solid.outside, body.parts, body.extremities, body.envelope  # noqa: B018
        if self.reference:
            self.reference.finish()


def pair(
    source: Body,
    body: Body,
    cycle: bool = False,
    *,
    points: Array | None = None,
    reference: Target | None = None,
    key: str | None = None,
    drape: bool = False,
) -> Target:
    """`points` make it a frame of a sequence, with `source` as it is in that frame."""
    with reading(body.avatar.name):
        Mesh.of(body.avatar.vertices, body.avatar.faces).checked()
        if not np.isfinite(body.skeleton.transforms).all():
            raise InputError("a joint is NaN or infinite, or its trunk has no length. Mend the skeleton.")
    assert reference.key if reference else not drape
    forward, bones = map_bones(source.skeleton, body.skeleton, source.limb_ends, body.limb_ends)
    backward = map_bones(body.skeleton, source.skeleton, body.limb_ends, source.limb_ends)[0] if cycle else None
    frame = None if points is None else Frame(points, source, Body(source.avatar, source.rest) if cycle else None)
    turned = role_rotations(reference.bones, bones) if reference else None
    return Target(body, forward, backward, bones, frame, reference, turned, key, path_into(body) if drape else None)
