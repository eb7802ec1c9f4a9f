"""A cached sequence: a garment that was simulated elsewhere, frame by frame, and the source's motion under it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.animation import ShotPlace
from lobofit.constants.pose import CacheTiming
from lobofit.errors import InputError
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.garment import Garment
from lobofit.model.motion import Clip, Motion
from lobofit.model.scene import Frames
from lobofit.model.space import affine
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.weights import cloth_weights
from lobofit.rig.animated import AnimatedAvatar
from lobofit.rig.bones import rotations, shared_bones
from lobofit.rig.playback import in_motion
from lobofit.rig.posing import skin


@dataclass(frozen=True, eq=False)
class AnimatedSource:
    """The animated source. Frame k of a cloth cache goes with frame k + `offset` of its motion."""

    animated: AnimatedAvatar
    offset: int = 0

    @cached_property
    def rest(self) -> Body:
        return body_of(self.animated.rest)

    @property
    def motion(self) -> Motion:
        return self.animated.motion

    def avatar(self, frame: int) -> Avatar:
        """The source in one of the cloth cache's frames."""
        return self.animated.pose(frame + self.offset)

    def body(self, frame: int) -> Body:
        """The same, as a body that is only for measuring distances from."""
        return Body(self.avatar(frame), self.rest, rough=True)

    def shift_for(self, target: Avatar) -> Array:
        """(3,) what moves a target that takes this motion to the source's place in the set, and to its floor.

        Retargeting scales the source's distance from the origin, and drops its floor's height.
        """
        frames = np.unique(np.linspace(0, len(self.motion) - 1, ShotPlace.FRAMES).astype(int)).tolist()
        pairs = [(self.animated.pose(frame), in_motion(target, self.motion, frame)) for frame in frames]
        shift = pairs[0][0].skeleton.at("Hips") - pairs[0][1].skeleton.at("Hips")
        shift[1] = np.median([source.vertices[:, 1].min() - own.vertices[:, 1].min() for source, own in pairs])
        return np.where(np.abs(shift) > ShotPlace.NEAR, shift, 0)


def motion_from_joints(avatar: Avatar, joints: Frames, fps: float, start: float = 0.0) -> Motion:
    """A motion from a cache of joint positions, in the avatar's file's coordinates. Each bone takes the least swing.

    It starts at `start` seconds.
    """
    to_file = avatar.placement
    rest = avatar.skeleton.moved(to_file)

    def transforms_at(seconds: float) -> Array:
        positions = joints.read(min(round(seconds * fps), joints.count - 1))
        moved = Skeleton(rest.names, rest.parents, affine(np.eye(3), positions), rest.roles)
        rest_bones, moved_bones = shared_bones(rest, moved)
        bone_of_joint = rest_bones.role_to_bone().argmax(1)[rest.owners()]
        return affine(rotations(rest_bones, moved_bones)[bone_of_joint] @ rest.transforms[:, :3, :3], positions)

    return Motion(avatar.skeleton, Clip(transforms_at, (joints.count - 1) / fps, fps, start), to_file.inverse(), fps)


def check_length(name: str, cached: int, source: AnimatedSource, chosen: range | None) -> None:
    """Raise InputError unless a cache of `cached` frames fits its source's motion.

    It may cover only part of the motion if it has an offset, or the user has `chosen` its frames. Otherwise the two
    must be equally long, except that a loop may lack its last frame.
    """
    moving = len(source.motion)
    offset = source.offset
    frames = range(cached) if chosen is None else chosen
    wrong_length = chosen is None and not offset and moving - cached not in (0, 1)
    outside_motion = frames and not 0 <= frames[0] + offset <= frames[-1] + offset < moving
    if not frames or wrong_length or outside_motion:
        raise InputError(
            f"{name}: it has {cached} frames, and the source's motion has {moving} (it starts at frame {offset}). "
            f"That motion is in {source.animated.name}. "
            "Check `clip` and `fps`, or choose the frames that both have with `frames` and `frame_offset`.",
            named=True,
        )


@dataclass(frozen=True, eq=False)
class CachedSequence:
    """An outfit's layers, each with its point cache, on their animated source."""

    performance: AnimatedSource
    garments: Sequence[Garment]
    caches: Sequence[Frames | None]  # a layer without one is skinned to the source

    @property
    def frames(self) -> range:
        """Those that every cache and the source's motion have."""
        offset = self.performance.offset
        counts = [cache.count for cache in self.caches if cache]
        return range(max(0, -offset), min(*counts, len(self.performance.motion) - offset))

    def vertices(self, frame: int) -> list[Array]:
        """(V, 3) for each layer, in metres."""
        return [self._layer_vertices(layer, frame) for layer in range(len(self.garments))]

    def _layer_vertices(self, layer: int, frame: int) -> Array:
        garment = self.garments[layer]
        cache = self.caches[layer]
        if cache is None:
            skeleton = self.performance.motion.at(frame + self.performance.offset)
            moves = skeleton.transforms @ np.linalg.pinv(self.performance.rest.avatar.skeleton.transforms)
            return skin(garment.vertices, self._skin_weights[layer], moves)
        points = garment.placement.inverse()(cache.read(frame))
        points = points if garment.kept is None else points[garment.kept]
        for refinement in garment.refinements:
            points = refinement.curved(points)
        return points

    @cached_property
    def _skin_weights(self) -> dict[int, Array]:
        """(V, J) for each layer that has no cache."""
        return {
            layer: cloth_weights(garment.vertices, garment.faces, self.performance.rest)
            for layer, garment in enumerate(self.garments)
            if self.caches[layer] is None
        }

    def timing_note(self, frames: range) -> str | None:
        """Advice to change `frame_offset`, if the cloth penetrates the body clearly less one frame earlier or later."""
        performance = self.performance
        interior = [k for k in frames if 0 < k + performance.offset < len(performance.motion) - 1]
        spacing = len(interior) // CacheTiming.CHECKED_FRAMES
        penetration = dict.fromkeys((-1, 0, 1), 0.0)
        for frame in interior[spacing // 2 :: spacing + 1]:
            points = np.vstack(self.vertices(frame))
            points = points[:: len(points) // CacheTiming.CHECKED_POINTS + 1]
            for shift in penetration:
                body = performance.body(frame + shift)
                distances = body.solid.signed_distances(body.standard(points))[0]
                penetration[shift] += float(np.square((CacheTiming.CONTACT_GAP - distances).clip(0)).mean())
        best = min(penetration, key=lambda shift: penetration[shift])
        if penetration[best] >= CacheTiming.BETTER_FIT * penetration[0]:
            return None
        when = "later" if best > 0 else "earlier"
        return f"the cache fits its body better one frame {when}: try frame_offset: {performance.offset + best}"
