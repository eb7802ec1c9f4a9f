"""A garment's `length`: its sleeves and hems slide along the source's limbs, before any refit."""

from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, cross, dot, norm, unit
from lobofit.model.avatar import Skeleton
from lobofit.model.roles import ARMS, HUMAN_TRUNK, LEGS
from lobofit.model.space import along_segments

# Metres down from the neck, on a body of human size.
_ARMPIT, _WAIST, _SEAT = 0.25, 0.8 * HUMAN_TRUNK, HUMAN_TRUNK + 0.15
_BAND = 0.06  # metres of a waistband, of an armhole or under a crotch, that stay as they are
_BETWEEN_LEGS = 0.03  # metres from the body's middle line within which cloth is a crotch
_LEAST = 0.1  # of its length, that the cloth which slides keeps
_BEND = 0.2  # of a bone, each way from a joint, over which cloth turns from one bone's direction to the next's


class Slide(NamedTuple):
    """(N, 5) each, for the trunk's line and each limb's. Places are in bones from the line's start."""

    shares: Array
    before: Array
    after: Array
    turning: Array  # (N,) one where cloth turns with a bent limb, and zero where it hangs and its hem must stay level

    def __call__(self, points: Array, skeleton: Skeleton) -> Array:
        """(N, 3) points, on the source in any pose."""
        moved = points.copy()
        for line, share, *places in zip(_lines(skeleton), *(part.T for part in self[:3]), strict=True):
            start, end = (_at(line, place) for place in places)
            old, new = (unit(_at(line, place + _BEND) - _at(line, place - _BEND)) for place in places)
            turn = cross(axis := cross(old, new), points - start)
            turn += cross(axis, turn) / (1 + 1e-9 + dot(old, new))[:, None]
            moved += share[:, None] * (end - start + self.turning[:, None] * turn)
        return moved


def find_slide(points: Array, limbs: Array, hanging: Array, pieces: Array, lengths: Array, skeleton: Skeleton) -> Slide:
    """In standard space, from each point's (N, 6) shares of the limbs, how far it hangs, its piece and its `length`."""
    lines = _lines(skeleton)
    (depths, off_middle), *arms = (_along(line, points) for line in lines[:3])
    before = np.column_stack([depths, *(reach for reach, _ in arms)])
    after, on_body = before.copy(), limbs[:, [0, 3, 4]].sum(1) > 0.5
    for piece in np.unique(pieces[lengths != 1]):
        own = pieces == piece
        if (own & on_body).any():
            origin, fixed, hem = _hem(depths[own & on_body], off_middle[own & on_body])
            after[own, 0] = _scaled(depths[own], origin, fixed, hem, lengths[own])
        for arm in (1, 2):
            if (cuff := before[own & (limbs[:, arm] > 0.5), arm].max(initial=0)) > 0:
                after[own, arm] = _scaled(before[own, arm], 0, min(_BAND, cuff / 2), cuff, lengths[own])
    # The legs' lines share the trunk's places, so a skirt's hem stays level.
    places = ([_in_bones(lines[k], metres[:, k]) for k in (0, 1, 2, 0, 0)] for metres in (before, after))
    starts, ends = map(np.column_stack, places)
    return Slide(limbs[:, :5], starts, ends, 1 - hanging)


def _hem(depths: Array, off_middle: Array) -> tuple[float, float, float]:
    """The depths from which a piece's hem is measured, down to which the piece stays as it is, and of the hem."""
    top, hem = depths.min(), depths.max()
    if hem < _SEAT and top < _ARMPIT:
        return top, max(min(_ARMPIT, hem - _BAND), top), hem
    origin, crotch = top if top > _ARMPIT else _WAIST, depths[(off_middle < _BETWEEN_LEGS) & (depths > _WAIST)]
    return origin, min((crotch.min() if len(crotch) else origin) + _BAND, (origin + 3 * hem) / 4), hem


def _scaled(places: Array, origin: float, fixed: float, end: float, lengths: Array) -> Array:
    factors = np.maximum(1 + (lengths - 1) * (end - origin) / max(end - fixed, 1e-9), _LEAST)
    return places + (factors - 1) * (places - fixed).clip(0)


def _lines(skeleton: Skeleton) -> Array:
    """(5, 4, 3) down the trunk and between the legs, along each arm, and down the trunk's side and each leg."""
    arms, legs = (
        np.array([[skeleton.at(role) for role in limb[k : k + 3]] for limb in two]) for two, k in [(ARMS, 1), (LEGS, 0)]
    )
    arms = np.concatenate([arms, 2 * arms[:, 2:] - arms[:, 1:2]], 1)
    legs = np.concatenate([legs[:, :1] + skeleton.at("Neck") - legs[:, 0].mean(0), legs], 1)
    return np.array([legs.mean(0), *arms, *legs])


def _starts(line: Array) -> Array:
    return np.cumsum([0, *norm(np.diff(line, axis=0))])


def _along(line: Array, points: Array) -> tuple[Array, Array]:
    """Each point's metres along a line, which runs on past its ends, and its distance from it."""
    fractions, distances = along_segments(points, line[:-1], line[1:])
    within = fractions.clip([-np.inf, 0, 0], [1, 1, np.inf])
    # Inside a bend two bones are equally near, and the nearest alone would tear the cloth there.
    weights = np.exp(-(distances - distances.min(1, keepdims=True)) / 0.01)
    metres = _starts(line)[:-1] + within * np.diff(_starts(line))
    return dot(weights, metres) / weights.sum(1), distances.min(1)


def _in_bones(line: Array, metres: Array) -> Array:
    starts = _starts(line)
    bones = (np.searchsorted(starts, metres) - 1).clip(0, len(line) - 2)
    return bones + (metres - starts[bones]) / np.diff(starts)[bones]


def _at(line: Array, places: Array) -> Array:
    bones = np.floor(places).astype(int).clip(0, len(line) - 2)
    return line[bones] + (places - bones)[:, None] * (line[bones + 1] - line[bones])
