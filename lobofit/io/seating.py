"""How a garment's file sits on its source: in which units and axes, and whether it holds the avatar too."""

from dataclasses import replace

import numpy as np

from lobofit.backend.arrays import Array, dot, norm
from lobofit.errors import InputError
from lobofit.io.axes import AXES, UNITS, axis, describe, metres_in, upright
from lobofit.io.misplaced import find_place, place_of, to_skin
from lobofit.mesh import topology
from lobofit.mesh.repair import weld
from lobofit.model.scene import Mesh
from lobofit.model.space import Placement
from lobofit.prepare.body import Body
from lobofit.prepare.hidden_skin import is_open

_SAMPLES = 400
_SMALLEST = 0.06  # metres across, on a body of human size
_SUNK = 0.04  # of a garment inside its source is more than clipping
_NUDGE = 0.02  # metres that are no move
_AWAY = 0.06  # metres. Loose cloth would lie better a little nearer to the skin, and is left where it is.
_PLAINLY_WORN = 0.5  # cloth that lies along the skin scores near 1, and cloth at random angles 0.2


def find_placement(
    whole: Mesh, polygons: Array, body: Body, units: str | float | None, up: str | None, facing: str | None
) -> Placement:
    """From the source's space to the garment's file, of which some polygons are the garment."""
    candidates = _candidates(body.avatar.placement, units, up, facing)
    samples = _spread_over(whole.only(polygons)[0].checked())
    verdicts = [sitting(samples, candidates[0], body)]
    triangles = body.standard(candidates[0].inverse()(samples))
    if (
        verdicts[0][1] is None
        and verdicts[0][0] > _PLAINLY_WORN
        and place_of(triangles, body, np.zeros(3)).sunk < _SUNK
    ):
        return candidates[0]
    if (inner := bodylike(whole)) is not None and (aligned := _onto_source(inner, body, candidates)):
        return aligned
    verdicts += [sitting(samples, candidate, body) for candidate in candidates[1:]]
    # The file as it stands gets the benefit of the doubt. Any other reading must plainly sit.
    sits = [(score * (1 if k else 1.5), k) for k, (score, fault) in enumerate(verdicts) if fault is None]
    sits = sorted(((score, k) for score, k in sits if k == 0 or score > _PLAINLY_WORN), reverse=True)
    if not (sits and sits[0][1]) and (found := _put_back(triangles, body, candidates[0], bool(sits))):
        return found
    if not sits:
        hint = " It seems to hold another avatar: choose the garment's parts with `include`." * (inner is not None)
        given = " and ".join(f"`{key}`" for key, value in [("units", units), ("up", up), ("facing", facing)] if value)
        tried = f"with the {given} given" if given else "and no other units or up axis help"
        raise InputError(
            f"it does not sit on {body.avatar.name}: {verdicts[0][1]}, {tried}. Give the avatar that it was made for, "
            f"in that pose, or {'change' if given else 'set'} its `units`, `up` and `facing`.{hint}"
        )
    best = candidates[sits[0][1]]
    if sits[0][1] and len(sits) > 1 and sits[1][0] > 0.95 * sits[0][0]:
        raise InputError(
            f"it could have {describe(best)}, or {describe(candidates[sits[1][1]])}. Set `units` and `up`."
        )
    return best


def _put_back(triangles: Array, body: Body, to_file: Placement, sits: bool) -> Placement | None:
    """For a garment that is plainly away from its place. One that is sunk, with no plain place, is refused."""
    if is_open(body) and sits:  # with no skin under it, nothing says where it belongs
        return None
    if not _SMALLEST < np.ptp(triangles, axis=(0, 1)).max() < 2 * np.ptp(body.solid.vertices, axis=0).max():
        return None
    here, (best, plain) = place_of(triangles, body, np.zeros(3)), find_place(triangles, body)
    astray = not sits or here.sunk > _SUNK or (norm(best.shift) > _AWAY and best.score > 2 * here.score)
    if not astray or norm(best.shift) < _NUDGE:
        return None
    if plain:
        shift = body.size * best.shift @ body.standard.rotation
        return replace(to_file, shift=to_file(-shift))
    if sits and here.sunk > _SUNK and best.sunk < here.sunk / 2:
        raise InputError(
            f"it is not in its place on {body.avatar.name}: {here.sunk:.0%} of it is inside the body, and no one other "
            "place plainly fits it. Move it onto the avatar that it was made for, and save it again."
        )
    return None


def _candidates(own: Placement, units: str | float | None, up: str | None, facing: str | None) -> list[Placement]:
    """The likeliest first: the source's own, then other units, then the other convention for up."""
    scales = [own.scale, *(own.scale * 10.0**k for k in (-3, -2, -1, 1, 2, 3)), *(1 / size for size in UNITS.values())]
    z_up = upright(AXES["+z"])
    rotations = [own.rotation, z_up @ own.rotation, z_up.T @ own.rotation, np.eye(3), z_up]
    above = axis(up, "up") if up else own.rotation[:, 1]
    if facing:
        rotations = [upright(above, axis(facing, "facing"))]
    elif up:
        rotations = [rotation for rotation in [*rotations, upright(above)] if (rotation[:, 1] == above).all()]
    found: dict[tuple[str, bytes], Placement] = {}
    for rotation in rotations:
        for scale in [1 / metres_in(units)] if units else scales:
            found.setdefault((f"{scale:.6g}", (rotation + 0.0).tobytes()), Placement(scale, rotation))
    return list(found.values())


def _spread_over(mesh: Mesh) -> Array:
    """(N, 3, 3) triangles, chosen evenly by area so that a densely meshed button does not outvote the coat."""
    if not topology.face_areas(mesh.vertices, mesh.faces).sum() > 0:
        raise InputError("all of its faces have no area. Export it again.")
    return mesh.vertices[mesh.faces[topology.evenly_by_area(mesh.vertices, mesh.faces, _SAMPLES)]]


def sitting(triangles: Array, to_file: Placement, body: Body) -> tuple[float, str | None]:
    """How well a garment's triangles lie on a body, and what is wrong if they do not sit there at all."""
    corners, size = body.standard(to_file.inverse()(triangles.reshape(-1, 3))), body.avatar.skeleton.size
    if not _SMALLEST < (extent := np.ptp(corners, axis=0).max()) < 4 * np.ptp(body.solid.vertices, axis=0).max():
        return 0, f"it is {extent * size:.3g} m across"
    distances, normals = to_skin(corners[::3], body)
    if np.quantile(distances, 0.02) > 0.08 or np.median(distances) > 0.5:
        return 0, f"it is far from it, {np.median(distances) * size:.3g} m on average"
    if (buried := (distances < -0.015).mean()) > 0.12:
        return 0, f"{buried:.0%} of it is deep inside it"
    along = dot(normals, topology.face_normals(corners, np.arange(len(corners)).reshape(-1, 3))) ** 4
    nearness = np.exp(-np.abs(distances) / 0.02)
    return float(np.average(along, weights=nearness) * min(1, 10 * nearness.mean()) * (1 - 5 * buried)), None


def _shells(vertices: Array, faces: Array) -> tuple[Array, Array]:
    """The welded faces, and the shell of each vertex."""
    welded = weld(vertices, 1e-7 * np.ptp(vertices, axis=0).max())
    return welded[faces], np.unique(topology.shells(welded[faces], len(vertices))[welded], return_inverse=True)[1]


def _largest_shell(vertices: Array, faces: Array) -> Array:
    welded, shells = _shells(vertices, faces)
    owner = shells[faces[:, 0]]
    return welded[owner == np.bincount(owner, topology.face_areas(vertices, faces)).argmax()]


def bodylike(mesh: Mesh) -> Array | None:
    """The vertices of a shell that may be an avatar exported with the garment: large, nearly closed and not thin."""
    welded, shells = _shells(mesh.vertices, mesh.faces)
    areas = np.bincount(shells[welded[:, 0]], topology.face_areas(mesh.vertices, welded))
    for shell in np.argsort(-areas)[:8] if len(areas) > 1 else []:
        faces = welded[shells[welded[:, 0]] == shell]
        points = mesh.vertices[shells == shell]
        if len(faces) < 100 or np.ptp(points, axis=0).max() < 0.85 * np.ptp(mesh.vertices, axis=0).max():
            continue
        a, b, c = (mesh.vertices - points.mean(0))[faces.T]
        closed = len(topology.boundary_edges(topology.sides(faces))) < 0.01 * len(faces)
        if closed and abs(dot(a, np.cross(b, c)).sum()) / 6 > 0.012 * areas[shell] ** 1.5:
            return points
    return None


def _onto_source(points: Array, body: Body, candidates: list[Placement]) -> Placement | None:
    """The placement in which an exported body is the source's own, wherever the export put it."""
    own = body.avatar.vertices[np.unique(_largest_shell(body.avatar.vertices, body.avatar.faces))]
    for candidate in candidates:
        placed = candidate(own)
        if norm(np.ptp(placed, axis=0) - np.ptp(points, axis=0)) < 2e-3 * np.ptp(points, axis=0).max():
            found = Placement(candidate.scale, candidate.rotation, points.min(0) - placed.min(0))
            probes = body.standard(found.inverse()(points[:: len(points) // _SAMPLES + 1]))
            if np.median(np.abs(body.solid.signed_distances(probes)[0])) < 1e-3:
                return found
    return None


def avatar_polygons(mesh: Mesh, body: Body, to_file: Placement) -> Array:
    """(P,) true for the shells that are the source's own: on its skin or, like teeth, within it."""
    points, worn = body.standard(to_file.inverse()(mesh.vertices)), np.zeros(len(mesh.sizes), bool)
    extent = np.ptp(body.solid.vertices, axis=0)
    if (np.ptp(points, axis=0) < 0.9 * extent).any():
        return worn
    shells = _shells(points, mesh.faces)[1]
    probes = np.union1d(np.unique(shells, return_index=True)[1], np.arange(0, len(points), len(points) // 4000 + 1))
    distances, counts = body.solid.signed_distances(points[probes])[0], np.bincount(shells[probes])
    on_skin, within = (
        np.bincount(shells[probes], test) / counts > 0.8 for test in (np.abs(distances) < 3e-4, distances < 3e-4)
    )
    # A skin-tight suit lies on the skin too, but does not reach from the soles to the top of the head.
    if on_skin.any() and (np.ptp(points[on_skin[shells]], axis=0) > 0.9 * extent).all():
        worn[mesh.fans[1]] = within[shells[mesh.faces[:, 0]]]
    return worn
