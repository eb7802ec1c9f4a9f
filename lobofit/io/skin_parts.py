"""Finding the skin that a garment's file carries: a whole copy of the source, or the limbs that it leaves bare."""

import re
from typing import NamedTuple

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.constants.loading import CarriedSkin, EmbeddedAvatar
from lobofit.io.seating import welded_shells
from lobofit.mesh import topology
from lobofit.model.material import Material
from lobofit.model.scene import Mesh
from lobofit.prepare.body import Body

_SKIN_WORDS = {"skin", "flesh"}
_BODY_WORDS = _SKIN_WORDS | {
    *("body", "avatar", "human", "torso", "chest", "belly", "waist", "hip", "neck", "head", "face", "limb"),
    *("arm", "forearm", "hand", "leg", "thigh", "ankle", "foot", "feet", "lbody", "ubody"),
}
_FILLER_WORDS = {
    *("mat", "material", "mtl", "mesh", "geo", "shape", "instance", "export", "lod", "std", "base", "default", "bare"),
    *("avatar", "character", "male", "female", "man", "woman", "left", "right", "upper", "lower"),
}


class _Part(NamedTuple):
    """The polygons that have one object or group, and one material. A name that the file lacks is empty."""

    group: str
    material: str
    polygons: Array  # (P,) a mask


class SkinParts(NamedTuple):
    polygons: Array  # (P,) a mask of the skin
    names: list[str]  # of its parts
    doubtful: list[str]  # the names of parts that lie exactly on the skin, but are not named as skin


def avatar_polygons(mesh: Mesh, chosen: Array, body: Body) -> Array:
    """A (P,) mask of the `chosen` polygons that are a copy of the source: on its shells or, like teeth, deep in it.

    The mesh is in standard space. The mask is empty unless the copy spans the body.
    """
    is_avatar = np.zeros_like(chosen)
    least_span = EmbeddedAvatar.SPAN * np.ptp(body.solid.vertices, axis=0)
    polygon_of = mesh.fans[1][chosen[mesh.fans[1]]]
    faces = mesh.faces[chosen[mesh.fans[1]]]
    if (np.ptp(mesh.vertices[faces.ravel()], axis=0) < least_span).any():
        return is_avatar
    # Cloth that shares vertices with the skin is still apart from it, if it has its own name.
    keys = np.column_stack([welded_shells(mesh.vertices, faces)[1][faces[:, 0]], _part_labels(mesh)[polygon_of]])
    _, one_per_piece, pieces = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    probes = np.union1d(one_per_piece, np.arange(0, len(faces), len(faces) // EmbeddedAvatar.PROBES + 1))
    corners = mesh.vertices[faces[probes]].reshape(-1, 3)
    probed_pieces = pieces[probes].repeat(3)
    distances = body.solid.shells.nearest(corners).distances

    def pieces_mostly(holds: Array) -> Array:
        return np.bincount(probed_pieces, holds) / np.bincount(probed_pieces) > EmbeddedAvatar.MAJORITY

    is_copy = pieces_mostly(distances < EmbeddedAvatar.ON_SKIN)
    # A skin-tight suit lies on the skin too, but does not reach from the soles to the top of the head.
    if is_copy.any() and (np.ptp(mesh.vertices[faces[is_copy[pieces]].ravel()], axis=0) > least_span).all():
        is_inside = pieces_mostly(body.solid.contains(corners))
        is_buried = is_inside & ~pieces_mostly(distances < EmbeddedAvatar.BURIED)
        is_avatar[polygon_of] = (is_copy | is_buried)[pieces]
    return is_avatar


def skin_parts(mesh: Mesh, chosen: Array, body: Body) -> SkinParts:
    """The parts, among the (P,) `chosen` polygons of a mesh in standard space, that are skin and not cloth.

    Skin-tight cloth can be an exact copy of the skin, so shape alone never decides: a part must be named as skin too.
    Something always remains, to be the garment.
    """
    parts = _parts(mesh, chosen)
    nothing = SkinParts(np.zeros_like(chosen), [], [])
    if len(parts) < 2:
        return nothing
    distances = [_distances(mesh, part.polygons, body) for part in parts]
    is_exact = [(d < EmbeddedAvatar.ON_SKIN).mean() > CarriedSkin.EXACT_SHARE for d in distances]
    is_near = [np.median(d) < CarriedSkin.NEAR for d in distances]
    cloth_materials = {part.material for part, exact in zip(parts, is_exact, strict=True) if not exact} - {""}
    # Where a material marks the skin, the other materials are cloth, whatever their objects are called.
    has_skin_material = any(_means_skin(part.material) for part in parts)
    skin = []
    doubtful = []
    for part, exact, near in zip(parts, is_exact, is_near, strict=True):
        names = [part.material] if has_skin_material else [part.material, part.group]
        may_be_copy = exact and part.material not in cloth_materials
        if (near and any(map(_means_skin, names))) or (may_be_copy and any(map(_means_body, names))):
            skin.append(part)
        elif may_be_copy and not all(is_exact):
            doubtful.append(part)
    if len(skin) == len(parts):
        return nothing
    polygons = np.any([nothing.polygons, *(part.polygons for part in skin)], axis=0)
    return SkinParts(polygons, _names(mesh, skin), _names(mesh, doubtful))


def _part_labels(mesh: Mesh) -> Array:
    """(P,) a number for each pair of a group and a material. A polygon in several groups goes by the smallest."""
    groups = np.zeros(len(mesh.sizes), int)
    for number, members in sorted(enumerate(mesh.groups.values(), 1), key=lambda item: -len(item[1])):
        groups[members] = number
    return groups * max(len(mesh.materials), 1) + mesh.slots


def _parts(mesh: Mesh, chosen: Array) -> list[_Part]:
    labels = _part_labels(mesh)
    groups = ["", *mesh.groups]
    materials = ["" if material.name == Material().name else material.name for material in mesh.materials] or [""]
    has_area = np.bincount(mesh.fans[1], topology.face_areas(mesh.vertices, mesh.faces), len(chosen)) > 0
    return [
        _Part(groups[label // len(materials)], materials[label % len(materials)], chosen & (labels == label))
        for label in np.unique(labels[chosen & has_area])
    ]


def _distances(mesh: Mesh, polygons: Array, body: Body) -> Array:
    """Distances to the body's shells from the corners of triangles that are sampled by area."""
    faces = mesh.faces[polygons[mesh.fans[1]]]
    faces = faces[np.unique(topology.sample_faces(mesh.vertices, faces, CarriedSkin.SAMPLES))]
    return body.solid.shells.nearest(mesh.vertices[faces.ravel()]).distances


def _names(mesh: Mesh, parts: list[_Part]) -> list[str]:
    """Each part's name for `exclude`: its object's if it is the whole object, and else its material's."""
    names = (
        part.group if part.group and part.polygons[mesh.groups[part.group]].all() else part.material for part in parts
    )
    return list(dict.fromkeys(name or "unnamed" for name in names))


def _words(name: str) -> list[str]:
    """A name's words of three letters or more, in lower case and singular. `AvatarSkin_MAT.003` has three."""
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W\d_a-zA-Z]+", name)
    return [word.lower().removesuffix("s") for word in words if len(word) > 2 or not word.isascii()]


def _means_skin(name: str) -> bool:
    """Whether a name says skin and nothing else, unlike `skin_suit` or `snake skin`."""
    words = set(_words(name))
    return bool(words & _SKIN_WORDS) and words <= _BODY_WORDS | _FILLER_WORDS


def _means_body(name: str) -> bool:
    """Whether a name is only that of a part of the body, unlike `leg warmers`, or is someone's skin."""
    words = _words(name)
    if set(words) & _BODY_WORDS and set(words) <= _BODY_WORDS | _FILLER_WORDS:
        return True
    return bool(_SKIN_WORDS.intersection([word for word in words if word not in _FILLER_WORDS][-1:]))
