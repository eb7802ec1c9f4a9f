"""A wrinkled sweater and a gathered skirt, modelled on the "model" build. Lengths are in metres."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, unit
from lobofit.mesh.topology import vertex_normals
from lobofit.model.material import Material
from lobofit.model.scene import Mesh
from lobofit.samples.bodies import BUILDS
from lobofit.samples.fields import mirrored, quad_mesh, round_cone, smooth_union

_MODEL = BUILDS["model"]
_WAISTBAND = 0.045  # its height


def _smoothstep(values: Array, start: float, end: float) -> Array:
    """A cubic ramp from 0 at `start` to 1 at `end`, which may be the smaller of the two."""
    t = ((values - start) / (end - start)).clip(0, 1)
    return t * t * (3 - 2 * t)


def _noise(points: Array, wavelength: float, seed: int) -> Array:
    """Smooth noise at (..., 3) points, mostly between -1 and 1: a sum of eight plane waves in random directions."""
    rng = np.random.default_rng(seed)
    directions = unit(rng.normal(size=(8, 3)))
    phases = rng.uniform(0, 7, 8)
    return np.sin(points @ directions.T * 2 * np.pi / wavelength + phases).sum(-1) / 3


def _folds(phase: Array) -> Array:
    """A periodic fold profile from 0 to 1, with narrow crests and wide troughs."""
    return (0.5 + 0.5 * np.sin(phase)) ** 1.6


def sweater(cell: float, bare_arm: float = 0.025) -> Mesh:
    """Quads of side about `cell`: an offset surface of the trunk and arms, trimmed, and displaced into folds.

    Its sleeves end `bare_arm` above the wrists.
    """
    at = _MODEL.joints
    hem_y = at["Hips"][1] + 0.105
    forearm_axis = unit(at["Hand"] - at["ForeArm"])
    trunk = _MODEL.trunk()
    arm = _MODEL.arm()
    loose_torso = round_cone(at["Spine"] + [0, 0.09, 0], at["Spine2"], (0.142, 0.138), 0.78)
    loose_sleeve = round_cone(0.6 * at["Arm"] + 0.4 * at["ForeArm"], at["Hand"] - 0.12 * forearm_axis, (0.054, 0.046))
    torso = smooth_union(0.02, lambda points: trunk(points) - 0.016, loose_torso)
    field = mirrored(smooth_union(0.014, torso, lambda points: arm(points) - 0.008, loose_sleeve))

    def distance_to_cuff(points: Array) -> Array:
        """Measured along the forearm, on either side of the body."""
        cuff = at["Hand"] - bare_arm * forearm_axis
        return (cuff - np.abs(points) * [1, 1, 0] - points * [0, 0, 1]) @ forearm_axis

    def distance_to_opening(points: Array) -> Array:
        """Positive on the cloth, and zero at the cuffs, the hem and the neckline."""
        x, y, z = points.T
        neckline = np.hypot(x, z - 0.012) - 0.068 + (at["Neck"][1] - 0.12 - y).clip(0) * 2
        return np.minimum(np.where(np.abs(x) > 0.26, distance_to_cuff(points), y - hem_y), neckline)

    vertices, quads = quad_mesh(field, [-0.62, 0.76, -0.17], [0.62, 1.56, 0.17], cell, distance_to_opening)
    x, y, z = vertices.T
    on_left = np.column_stack([np.abs(x), y, z])
    sleeve_weight = _smoothstep(trunk(on_left) - arm(on_left), -0.02, 0.06)

    # Each sleeve has rings of folds, which fade out at the cuff and towards the shoulder.
    from_cuff = distance_to_cuff(vertices)
    arm_angle = np.arctan2(z - 0.01, dot(on_left - at["ForeArm"], np.array([-forearm_axis[1], forearm_axis[0], 0])))
    rings = _folds(120 * from_cuff + 2.6 * np.sin(arm_angle + 14 * from_cuff) + 2.2 * _noise(vertices, 0.13, 1))
    ring_height = 0.0115 * _smoothstep(from_cuff, 0.035, 0.075) * _smoothstep(from_cuff, 0.52, 0.12)
    rings *= ring_height * (1 + 0.35 * _noise(vertices, 0.1, 2))

    # The torso has hanging folds above a ribbed hem.
    from_hem = y - hem_y
    angle = np.arctan2(x, 1.3 * z)
    drape = _folds(15 * angle + 16 * from_hem * np.sin(2 * angle) + 2 * _noise(vertices * [1, 0.4, 1], 0.14, 3))
    drape_height = 0.0125 * _smoothstep(from_hem, 0.025, 0.07) * _smoothstep(from_hem, 0.36, 0.1)
    drape *= drape_height * (1 + 0.4 * _noise(vertices, 0.17, 4))
    ribbing = 0.002 * _smoothstep(from_hem, 0.04, 0.03) * _folds(28 * angle)

    collar = 0.004 * _smoothstep(distance_to_opening(vertices), 0.022, 0.012) * (y > at["Arm"][1])
    displacement = sleeve_weight * rings + (1 - sleeve_weight) * (drape + ribbing) + collar
    mesh = Mesh.of(vertices, quads)
    wrinkled = vertices + displacement[:, None] * vertex_normals(vertices, mesh.faces)
    return replace(mesh, vertices=wrinkled, materials=(Material("wool", (0.87, 0.66, 0.28, 1)),))


def skirt(cell: float, length: float = 0.58) -> Mesh:
    """A tube of quads about `cell` wide, with UVs. It fits the waist and hips, and then flares out in folds."""
    top = _MODEL.joints["Hips"][1] + 0.135
    columns = round(1.45 / cell)
    rows = round(length / (1.4 * cell)) + 1
    angle, drop = np.meshgrid(np.arange(columns) * 2 * np.pi / columns, np.linspace(0, length, rows))
    outward = np.stack([np.sin(angle), 0 * angle, np.cos(angle)], -1)
    centres = (top - drop)[..., None] * [0, 1, 0]

    # March each radius out to 4 mm from the skin. The rows below the hips use the hips' cross-section.
    body = _MODEL.field()
    radius = np.full(angle.shape, 0.05)
    for _ in range(12):
        radius -= body(np.maximum(centres, [0, top - 0.17, 0]) + radius[..., None] * outward) - 0.004

    descent = (drop - _WAISTBAND).clip(0) / (length - _WAISTBAND)  # 0 on the waistband, and 1 at the hem
    radius = np.maximum.accumulate(radius) + 0.012 * _smoothstep(descent, 0, 0.12) + 0.115 * descent**1.15

    # Fine gathers under the waistband give way to broad folds that deepen towards the hem.
    noise_points = outward + descent[..., None] * [0, 0.25, 0]
    gathers = _folds(34 * angle + 2.5 * _noise(noise_points, 0.9, 5))
    gathers = gathers * _smoothstep(descent, 0, 0.06) * _smoothstep(descent, 0.55, 0.1)
    phase = 13 * angle + 2.2 * _noise(noise_points, 1.5, 6)
    broad_folds = 0.05 * descent * (0.5 + 0.5 * np.sin(phase)) * (1 + 0.25 * _noise(noise_points, 1.1, 7))
    radius += 0.008 * gathers + broad_folds
    swept = angle + 0.018 * descent * np.sin(2 * phase)  # a sideways shift makes the folds rounder than a sine
    vertices = centres + radius[..., None] * np.stack([np.sin(swept), 0 * swept, np.cos(swept)], -1)

    quad_row, quad_column = np.mgrid[: rows - 1, :columns].reshape(2, -1, 1)
    corner_rows = quad_row + np.array([0, 1, 1, 0])
    corner_columns = quad_column + np.array([0, 0, 1, 1])
    uvs = np.column_stack([corner_columns.ravel() / columns, 1 - corner_rows.ravel() / (rows - 1)])
    mesh = Mesh.of(vertices.reshape(-1, 3), corner_rows * columns + corner_columns % columns)
    return replace(mesh, uvs=uvs, materials=(Material("cotton", (0.24, 0.48, 0.69, 1)),))
