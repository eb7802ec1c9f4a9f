"""A wrinkled sweater and a gathered skirt, for the model's build."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.mesh.topology import vertex_normals
from lobofit.model.material import Material
from lobofit.model.scene import Mesh
from lobofit.samples.bodies import BUILDS
from lobofit.samples.fields import limb, melted, mirrored, quad_mesh

_MODEL = BUILDS["model"]


def _ramp(values: Array, start: float, end: float) -> Array:
    t = ((values - start) / (end - start)).clip(0, 1)
    return t * t * (3 - 2 * t)


def _ripples(points: Array, wavelength: float, seed: int) -> Array:
    """Smooth noise, mostly between -1 and 1."""
    rng = np.random.default_rng(seed)
    return np.sin(points @ unit(rng.normal(size=(8, 3))).T * 2 * np.pi / wavelength + rng.uniform(0, 7, 8)).sum(-1) / 3


def _folds(phase: Array) -> Array:
    """From 0 to 1, with narrow crests and wide troughs."""
    return (0.5 + 0.5 * np.sin(phase)) ** 1.6


def sweater(cell: float) -> Mesh:
    at = _MODEL.joints
    hem, cuff, down = at["Hips"][1] + 0.105, at["Hand"], unit(at["Hand"] - at["ForeArm"])
    trunk, arm = _MODEL.trunk(), _MODEL.arm()
    hanging = limb(at["Spine"] + [0, 0.09, 0], at["Spine2"], (0.142, 0.138), 0.78)
    sleeve = limb(0.6 * at["Arm"] + 0.4 * at["ForeArm"], cuff - 0.12 * down, (0.054, 0.046))
    field = mirrored(melted(0.014, melted(0.02, lambda p: trunk(p) - 0.016, hanging), lambda p: arm(p) - 0.008, sleeve))

    def to_cuff(points: Array) -> Array:
        return (cuff - 0.025 * down - np.abs(points) * [1, 1, 0] - points * [0, 0, 1]) @ down

    def keep(points: Array) -> Array:
        neck = np.hypot(points[:, 0], points[:, 2] - 0.012) - 0.068 + (at["Neck"][1] - 0.12 - points[:, 1]).clip(0) * 2
        return np.minimum(np.where(np.abs(points[:, 0]) > 0.26, to_cuff(points), points[:, 1] - hem), neck)

    vertices, quads = quad_mesh(field, [-0.62, 0.76, -0.17], [0.62, 1.56, 0.17], cell, keep)
    x, y, z = vertices.T
    left, along = np.column_stack([np.abs(x), y, z]), to_cuff(vertices)
    on_sleeve, around = _ramp(trunk(left) - arm(left), -0.02, 0.06), np.arctan2(x, 1.3 * z)
    turn = np.arctan2(z - 0.01, dot(left - at["ForeArm"], np.array([-down[1], down[0], 0])))
    rings = _folds(120 * along + 2.6 * np.sin(turn + 14 * along) + 2.2 * _ripples(vertices, 0.13, 1))
    rings *= 0.0115 * _ramp(along, 0.035, 0.075) * _ramp(along, 0.52, 0.12) * (1 + 0.35 * _ripples(vertices, 0.1, 2))
    drape = _folds(15 * around + 16 * (y - hem) * np.sin(2 * around) + 2 * _ripples(vertices * [1, 0.4, 1], 0.14, 3))
    drape *= 0.0125 * _ramp(y - hem, 0.025, 0.07) * _ramp(y - hem, 0.36, 0.1) * (1 + 0.4 * _ripples(vertices, 0.17, 4))
    rib = 0.002 * _ramp(y - hem, 0.04, 0.03) * _folds(28 * around)
    collar = 0.004 * _ramp(keep(vertices), 0.022, 0.012) * (y > at["Arm"][1])
    mesh = Mesh.of(vertices, quads)
    lift = on_sleeve * rings + (1 - on_sleeve) * (drape + rib) + collar
    wrinkled = vertices + lift[:, None] * vertex_normals(vertices, mesh.faces)
    return replace(mesh, vertices=wrinkled, materials=(Material("wool", (0.87, 0.66, 0.28, 1)),))


def skirt(cell: float) -> Mesh:
    top, length, field = _MODEL.joints["Hips"][1] + 0.135, 0.58, _MODEL.field()
    columns, rows = round(1.45 / cell), round(length / (1.4 * cell)) + 1
    angle, drop = np.meshgrid(np.arange(columns) * 2 * np.pi / columns, np.linspace(0, length, rows))
    outward, axis = np.stack([np.sin(angle), 0 * angle, np.cos(angle)], -1), (top - drop)[..., None] * [0, 1, 0]
    radius = np.full(angle.shape, 0.05)
    for _ in range(12):  # out to the skin, which it follows as far as the hips
        radius -= field(np.maximum(axis, [0, top - 0.17, 0]) + radius[..., None] * outward) - 0.004
    hang = (drop - 0.045).clip(0) / (length - 0.045)
    radius = np.maximum.accumulate(radius) + 0.012 * _ramp(hang, 0, 0.12) + 0.115 * hang**1.15
    noise = outward + hang[..., None] * [0, 0.25, 0]
    gathers = _folds(34 * angle + 2.5 * _ripples(noise, 0.9, 5)) * _ramp(hang, 0, 0.06) * _ramp(hang, 0.55, 0.1)
    waves = 13 * angle + 2.2 * _ripples(noise, 1.5, 6)
    radius += 0.008 * gathers + 0.05 * hang * (0.5 + 0.5 * np.sin(waves)) * (1 + 0.25 * _ripples(noise, 1.1, 7))
    swept = angle + 0.018 * hang * np.sin(2 * waves)  # folds are rounder than a sine
    vertices = axis + radius[..., None] * np.stack([np.sin(swept), 0 * swept, np.cos(swept)], -1)
    row, column = (part.reshape(-1, 1) for part in np.mgrid[: rows - 1, :columns])
    row, column = row + np.array([0, 1, 1, 0]), column + np.array([0, 0, 1, 1])
    uvs = np.column_stack([column.ravel() / columns, 1 - row.ravel() / (rows - 1)])
    mesh = Mesh.of(vertices.reshape(-1, 3), row * columns + column % columns)
    return replace(mesh, uvs=uvs, materials=(Material("cotton", (0.24, 0.48, 0.69, 1)),))
