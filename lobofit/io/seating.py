"""Placing a garment's file on its source avatar: its units, axes and offset, and any copy of the avatar in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array, dot, norm
from lobofit.collision.surface import Surface
from lobofit.constants.loading import EmbeddedAvatar, GarmentAxes, Misplacement
from lobofit.errors import InputError
from lobofit.io.axes import AXES, UNITS, axes_rotation, axis, describe, metres_in
from lobofit.io.misplaced import (
    ScoredShift,
    alignment,
    buried,
    find_shift,
    goes_round,
    is_solid,
    score_shift,
    skin_distances,
)
from lobofit.mesh import topology
from lobofit.mesh.repair import weld
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from lobofit.prepare.body import Body
from lobofit.prepare.hidden_skin import is_open
from lobofit.prepare.sunk import cuts_core
from lobofit.prepare.undress import coincident


class _Verdict(NamedTuple):
    score: float
    fault: str | None = None  # why the garment cannot be on the body, for a message


def find_placement(
    mesh: Mesh, polygons: Array, body: Body, units: str | float | None, up: str | None, facing: str | None
) -> Placement:
    """The similarity from the source's space to the garment's file. The (P,) mask `polygons` selects the garment.

    The first of these that applies is taken:
    1. The likeliest units and axes, if the file then holds the source or the garment clearly fits.
    2. Those that align a copy of the avatar in the file with the source.
    3. The likeliest with a translation, if the garment is out of place and no other units or axes fit better.
    4. The units and axes that score best.
    """
    candidates = _candidates(body.avatar.placement, units, up, facing)
    default = candidates[0]
    garment = mesh.only(polygons)[0].checked()
    samples = _sample_triangles(garment)
    if holds_source(body.standard(default.inverse()(mesh.vertices)), body):
        return default
    verdict = _judge(samples, default, body)
    triangles = body.standard(default.inverse()(samples))
    fits_well = verdict.fault is None and verdict.score > GarmentAxes.GOOD_SCORE
    if fits_well and score_shift(triangles, body, np.zeros(3)).penetration < Misplacement.CLIPPING_SHARE:
        return default
    embedded = find_embedded_body(mesh)
    aligned = None if embedded is None else _align_with_source(embedded, body, candidates)
    if aligned:
        return aligned
    # The default gets the benefit of the doubt. Any other candidate must clearly fit.
    ranking = [(verdict.score * GarmentAxes.DEFAULT_BONUS, 0)] if verdict.fault is None else []
    for index, candidate in enumerate(candidates[1:], 1):
        score, fault = _judge(samples, candidate, body)
        if fault is None and score > GarmentAxes.GOOD_SCORE:
            ranking.append((score, index))
    ranking.sort(reverse=True)
    best_score, best = ranking[0] if ranking else (0, 0)
    if best == 0 and (translated := _translated(triangles, garment, body, default, fits=bool(ranking))):
        return translated
    if not ranking:
        hint = (
            "" if embedded is None else " It seems to hold another avatar: choose the garment's parts with `include`."
        )
        given = " and ".join(f"`{key}`" for key, value in [("units", units), ("up", up), ("facing", facing)] if value)
        tried = f"with the {given} given" if given else "and no other units or up axis help"
        raise InputError(
            f"it does not sit on {body.avatar.name}: {verdict.fault}, {tried}. Give the avatar that it was made for, "
            f"in that pose, or {'change' if given else 'set'} its `units`, `up` and `facing`.{hint}"
        )
    if best != 0 and len(ranking) > 1 and ranking[1][0] > GarmentAxes.AMBIGUOUS_RATIO * best_score:
        runner_up = candidates[ranking[1][1]]
        raise InputError(f"it could have {describe(candidates[best])}, or {describe(runner_up)}. Set `units` and `up`.")
    return candidates[best]


def holds_source(points: Array, body: Body) -> bool:
    """Whether a file's (V, 3) vertices, in standard space, include the source's."""
    probes = body.solid.vertices[:: len(body.solid.vertices) // GarmentAxes.SAMPLES + 1]
    return bool(coincident(probes, points).mean() > EmbeddedAvatar.HELD_SHARE)


def _translated(triangles: Array, mesh: Mesh, body: Body, to_file: Placement, fits: bool) -> Placement | None:
    """`to_file` with the shift that puts a garment in its place, which may be none. None if nothing says where that is.

    `triangles` is (N, 3, 3) samples of `mesh` in standard space, and `fits` says whether they pass `_judge` there.
    A garment that is plainly out of place, and has no unambiguous place on the body, is refused.
    """
    largest = Misplacement.MAX_EXTENT * _extent(body.solid.vertices)
    if not GarmentAxes.MIN_EXTENT < _extent(triangles.reshape(-1, 3)) < largest:
        return None
    cloth = Surface(body.standard(to_file.inverse()(mesh.vertices)), mesh.faces)
    points = triangles.mean(1)
    current = score_shift(triangles, body, np.zeros(3))
    is_round = goes_round(points, cloth, body, current.shift)
    gaps = skin_distances(points, body)[0]
    # On a hollow body there may be no skin under the garment, to say where it belongs.
    if fits and is_open(body) and (is_round or np.median(np.abs(gaps)) < GarmentAxes.FALLOFF):
        return to_file
    if fits and is_round and _is_settled(triangles, body, current):
        return to_file
    best, is_unambiguous = find_shift(triangles, body)
    distance = norm(best.shift)
    is_buried = current.penetration > Misplacement.CLIPPING_SHARE
    is_better_elsewhere = distance > Misplacement.LOOSE_SHIFT and best.score > Misplacement.IMPROVEMENT * current.score
    is_worn_elsewhere = is_better_elsewhere and goes_round(points, cloth, body, best.shift)
    moved = replace(to_file, shift=to_file(-body.size * best.shift @ body.standard.rotation))
    is_touching = np.quantile(gaps, GarmentAxes.NEAREST_SHARE) < GarmentAxes.NEAREST_GAP
    if not is_round and is_touching and current.penetration < Misplacement.PRESSED_SHARE and is_solid(points, cloth):
        # It is carried, as a rucksack is, though it might fit round a head or a limb. A skirt with lids is solid too,
        # but fits round the trunk at about its own height.
        off_trunk = max(abs(np.median(points[:, 0]) + best.shift[0]), abs(best.shift[1]))
        if not is_worn_elsewhere or off_trunk > Misplacement.TRUNK_REACH:
            return to_file
    elif fits and is_open(body) and not is_worn_elsewhere:
        return to_file
    if is_unambiguous and distance >= Misplacement.MIN_SHIFT and (not fits or is_buried or is_better_elsewhere):
        return moved
    if not fits or distance < Misplacement.MIN_SHIFT:
        return None
    clips_less = best.penetration < current.penetration / Misplacement.IMPROVEMENT
    if clips_less and (is_buried or (is_worn_elsewhere and current.penetration > Misplacement.CLEAR_SHARE)):
        fault = f"{current.penetration:.0%} of it is inside the body"
    elif not is_round and (is_worn_elsewhere or _goes_round_centred(triangles, cloth, body)):
        fault = "it lies beside the body and not round it"
    else:
        return None
    raise InputError(
        f"it is not in its place on {body.avatar.name}: {fault}, and no one other place plainly fits it. "
        "Move it onto the avatar that it was made for, and save it again."
    )


def _is_settled(triangles: Array, body: Body, current: ScoredShift) -> bool:
    """Whether the cloth lies along the skin, and no short shift along an axis improves on that."""
    shifts = Misplacement.MIN_SHIFT * np.vstack([np.eye(3), -np.eye(3)])
    return current.score > Misplacement.SETTLED_SCORE and all(
        score_shift(triangles, body, shift).score < current.score for shift in shifts
    )


def _goes_round_centred(triangles: Array, cloth: Surface, body: Body) -> bool:
    """Whether the cloth would go round the body, and clear of it, if it were centred on the trunk at its own height.

    A wide hoop does, though it scores best when it leans on the body from outside.
    """
    shift = -(cloth.vertices.min(0) + cloth.vertices.max(0)) / 2 * [1, 0, 1]
    is_clear = score_shift(triangles, body, shift).penetration < Misplacement.CLEAR_SHARE
    return is_clear and goes_round(triangles.mean(1), cloth, body, shift)


def _candidates(source: Placement, units: str | float | None, up: str | None, facing: str | None) -> list[Placement]:
    """The distinct units and axes that the user's settings allow.

    The likeliest come first: those of the source's file, then other units, then the other convention for up.
    """
    powers_of_ten = (source.scale * 10.0**power for power in (-3, -2, -1, 1, 2, 3))
    scales = [source.scale, *powers_of_ten, *(1 / metres for metres in UNITS.values())]
    z_up = axes_rotation(AXES["+z"])
    rotations = [source.rotation, z_up @ source.rotation, z_up.T @ source.rotation, np.eye(3), z_up]
    up_axis = axis(up, "up") if up else source.rotation[:, 1]
    if facing:
        rotations = [axes_rotation(up_axis, axis(facing, "facing"))]
    elif up:
        rotations = [rotation for rotation in [*rotations, axes_rotation(up_axis)] if (rotation[:, 1] == up_axis).all()]
    distinct: dict[tuple[str, bytes], Placement] = {}
    for rotation in rotations:
        for scale in [1 / metres_in(units)] if units else scales:
            key = f"{scale:.6g}", (rotation + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
            distinct.setdefault(key, Placement(scale, rotation))
    return list(distinct.values())


def _sample_triangles(mesh: Mesh) -> Array:
    """(N, 3, 3) triangles, chosen evenly by area so that a densely meshed button does not outvote the coat."""
    if not topology.face_areas(mesh.vertices, mesh.faces).sum() > 0:
        raise InputError("all of its faces have no area. Export it again.")
    return mesh.vertices[mesh.faces[topology.sample_faces(mesh.vertices, mesh.faces, GarmentAxes.SAMPLES)]]


def _judge(triangles: Array, to_file: Placement, body: Body) -> _Verdict:
    """Score, from 0 to 1, how (N, 3, 3) triangles in the file's coordinates lie on the body under one placement.

    The score is their alignment with the skin, weighted by closeness to it. It shrinks if little of the cloth is
    close, or some is deep inside.
    """
    corners = body.standard(to_file.inverse()(triangles.reshape(-1, 3)))
    size = body.avatar.skeleton.size
    extent = _extent(corners)
    if not GarmentAxes.MIN_EXTENT < extent < GarmentAxes.MAX_EXTENT * _extent(body.solid.vertices):
        return _Verdict(0, f"it is {extent * size:.3g} m across")
    distances, normals = skin_distances(corners[::3], body)
    median = np.median(distances)
    if np.quantile(distances, GarmentAxes.NEAREST_SHARE) > GarmentAxes.NEAREST_GAP or median > GarmentAxes.MEDIAN_GAP:
        return _Verdict(0, f"it is far from it, {median * size:.3g} m on average")
    deep = buried(corners.reshape(-1, 3, 3), distances < -GarmentAxes.DEEP, normals, body)
    if deep.any():  # the middle of a waist's lid is nearest to the crotch, whose skin it faces
        faces = np.arange(len(corners)).reshape(-1, 3)[deep]
        deep[deep] = ~cuts_core(corners[faces].mean(1), topology.face_normals(corners, faces), body)
    deep_share = deep.mean()
    if deep_share > GarmentAxes.MAX_DEEP_SHARE:
        return _Verdict(0, f"{deep_share:.0%} of it is deep inside it")
    closeness = np.exp(-np.abs(distances) / GarmentAxes.FALLOFF)
    mean_alignment = np.average(alignment(corners.reshape(-1, 3, 3), normals), weights=closeness)
    coverage = min(1, GarmentAxes.COVERAGE_GAIN * closeness.mean())
    return _Verdict(float(mean_alignment * coverage * (1 - GarmentAxes.DEEP_PENALTY * deep_share)))


def _extent(points: Array) -> float:
    """The longest side of the bounding box of (N, 3) points."""
    return np.ptp(points, axis=0).max()


def welded_shells(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The (F, 3) faces with coincident vertices welded, and the (V,) connected component of each vertex."""
    welded = weld(vertices, EmbeddedAvatar.WELD * _extent(vertices))
    return welded[faces], np.unique(topology.shells(welded[faces], len(vertices))[welded], return_inverse=True)[1]


def _largest_shell(vertices: Array, faces: Array) -> Array:
    """The welded faces of the connected component with the greatest area."""
    welded_faces, shells = welded_shells(vertices, faces)
    face_shells = shells[faces[:, 0]]
    return welded_faces[face_shells == np.bincount(face_shells, topology.face_areas(vertices, faces)).argmax()]


def find_embedded_body(mesh: Mesh) -> Array | None:
    """The (N, 3) vertices of a shell that may be an avatar exported with the garment: large, closed and not thin."""
    welded_faces, shells = welded_shells(mesh.vertices, mesh.faces)
    face_shells = shells[welded_faces[:, 0]]
    areas = np.bincount(face_shells, topology.face_areas(mesh.vertices, welded_faces))
    if len(areas) < 2:
        return None
    for shell in np.argsort(-areas)[: EmbeddedAvatar.SHELLS]:
        faces = welded_faces[face_shells == shell]
        points = mesh.vertices[shells == shell]
        if len(faces) < EmbeddedAvatar.MIN_FACES or _extent(points) < EmbeddedAvatar.MIN_EXTENT * _extent(
            mesh.vertices
        ):
            continue
        a, b, c = (mesh.vertices - points.mean(0))[faces.T]
        volume = abs(dot(a, np.cross(b, c)).sum()) / 6
        is_closed = len(topology.boundary_edges(topology.sides(faces))) < EmbeddedAvatar.MAX_OPEN * len(faces)
        if is_closed and volume > EmbeddedAvatar.MIN_VOLUME * areas[shell] ** 1.5:
            return points
    return None


def _align_with_source(points: Array, body: Body, candidates: list[Placement]) -> Placement | None:
    """The candidate, with a shift, that maps the source onto the (N, 3) vertices of its copy in the garment's file."""
    source_points = body.avatar.vertices[np.unique(_largest_shell(body.avatar.vertices, body.avatar.faces))]
    for candidate in candidates:
        placed = candidate(source_points)
        if norm(np.ptp(placed, axis=0) - np.ptp(points, axis=0)) < EmbeddedAvatar.BOX_TOLERANCE * _extent(points):
            shifted = Placement(candidate.scale, candidate.rotation, points.min(0) - placed.min(0))
            probes = body.standard(shifted.inverse()(points[:: len(points) // GarmentAxes.SAMPLES + 1]))
            if np.median(np.abs(body.solid.signed_distances(probes)[0])) < EmbeddedAvatar.MEDIAN_DISTANCE:
                return shifted
    return None
