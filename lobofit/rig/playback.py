"""An avatar in one frame of any rig's motion."""

from dataclasses import replace

from lobofit.constants.animation import ShotPlace
from lobofit.model.avatar import Avatar
from lobofit.model.motion import Motion
from lobofit.rig.planting import planted
from lobofit.rig.posing import posed
from lobofit.rig.same_skeleton import own_pose
from lobofit.rig.twist import with_shared_twist


def in_motion(avatar: Avatar, motion: Motion, frame: float, smoothly: bool = False) -> Avatar:
    """A motion on the avatar's own skeleton is played as it is. Another is retargeted, and then fitted to the skin."""
    pose = own_pose(avatar.skeleton, motion, frame)
    if pose is None:
        return posed(avatar, with_shared_twist(avatar, planted(avatar, motion, frame, smoothly)))
    floor = motion.footing.floor
    is_on_a_set = abs(floor - avatar.vertices[:, 1].min()) > ShotPlace.NEAR
    return replace(posed(avatar, pose), floor=floor if is_on_a_set else None)
