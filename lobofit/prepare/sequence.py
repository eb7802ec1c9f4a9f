"""A simulated garment, frame by frame, with the source avatar that it was simulated on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.motion import Clip, Motion
from lobofit.model.scene import Frames
from lobofit.model.space import affine
from lobofit.prepare.body import Body
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.bones import rotations, shared_bones
from lobofit.rig.posing import posed, skin

_SNUG = 0.004


@dataclass(frozen=True, eq=False)
class Performance:
    """The source's own motion. Frame k of a cache goes with frame k + `offset` of it."""

    rest: Body
    motion: Motion
    offset: int = 0
    meshes: Frames | None = None  # the source's vertices, where skinning does not give them

    def avatar(self, frame: int) -> Avatar:
        rest = self.rest.avatar
        moved = posed(rest, self.motion.at(frame + self.offset))
        if self.meshes is None:
            return moved
        return replace(moved, vertices=rest.placement.inverse()(self.meshes.read(frame + self.offset)))

    def body(self, frame: int) -> Body:
        return Body(self.avatar(frame), self.rest, rough=True)


def motion_from_joints(avatar: Avatar, joints: Frames, fps: float) -> Motion:
    """Motion from joints' positions alone. Each bone takes the smallest turn that gets it there."""
    to_file = avatar.placement
    rest = avatar.skeleton.moved(to_file)

    def at(seconds: float) -> Array:
        points = joints.read(min(round(seconds * fps), joints.count - 1))
        before, after = shared_bones(rest, Skeleton(rest.names, rest.parents, affine(np.eye(3), points), rest.roles))
        turned = rotations(before, after)[before.folding().argmax(1)[rest.owners()]]
        return affine(turned @ rest.transforms[:, :3, :3], points)

    return Motion(avatar.skeleton, Clip(at, (joints.count - 1) / fps, fps), to_file.inverse(), fps)


def check_length(name: str, cached: int, moving: int, offset: int, chosen: range | None) -> None:
    """A cache may be a part of its clip if `frames` or `frame_offset` says so. A loop may lack its last frame."""
    frames = range(cached) if chosen is None else chosen
    if (
        (chosen is None and not offset and moving - cached not in (0, 1))
        or not cached
        or (frames and not 0 <= frames[0] + offset <= frames[-1] + offset < moving)
    ):
        raise InputError(
            f"{name}: it has {cached} frames, and the source's motion has {moving} (it starts at frame {offset}). "
            "Check `clip` and `fps`, or choose the frames that both have with `frames` and `frame_offset`.",
            named=True,
        )


@dataclass(frozen=True, eq=False)
class CachedSequence:
    performance: Performance
    garments: Sequence[Garment]
    caches: Sequence[Frames | None]  # a layer without one is skinned to the source

    def vertices(self, frame: int) -> list[Array]:
        return [self._layer(number, frame) for number in range(len(self.garments))]

    def _layer(self, number: int, frame: int) -> Array:
        garment, cache, performance = self.garments[number], self.caches[number], self.performance
        if cache is None:
            now, rest = performance.motion.at(frame + performance.offset), performance.rest.avatar.skeleton
            return skin(garment.vertices, self._weights[number], now.transforms @ np.linalg.pinv(rest.transforms))
        points = garment.placement.inverse()(cache.read(frame))
        return points if garment.kept is None else points[garment.kept]

    @cached_property
    def _weights(self) -> dict[int, Array]:
        still = (number for number, cache in enumerate(self.caches) if cache is None)
        return {
            k: cloth_weights(self.garments[k].vertices, self.garments[k].faces, self.performance.rest) for k in still
        }

    def timing_note(self, frames: range) -> str | None:
        """Says so if the cloth presses less into the body one frame earlier or later."""
        performance = self.performance
        usable = [k for k in frames if 0 < k + performance.offset < len(performance.motion) - 1]
        depths = dict.fromkeys((-1, 0, 1), 0.0)
        for frame in usable[len(usable) // 16 :: len(usable) // 8 + 1]:
            points = np.vstack(self.vertices(frame))
            for shift in depths:
                body = performance.body(frame + shift)
                distances = body.solid.signed_distances(body.standard(points[:: len(points) // 3000 + 1]))[0]
                depths[shift] += float(np.square((_SNUG - distances).clip(0)).mean())
        best = min(depths, key=lambda shift: depths[shift])
        if depths[best] >= 0.8 * depths[0]:
            return None
        when = "later" if best > 0 else "earlier"
        return f"the cache fits its body better one frame {when}: try frame_offset: {performance.offset + best}"
