"""Subdividing garments, with all that their files hold."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, reading
from lobofit.io.obj import corner_normals, with_mesh
from lobofit.mesh.tessellation import distinct_rows
from lobofit.model.garment import Garment, subdivision_faults
from lobofit.model.scene import Mesh, Scene
from lobofit.prepare.body import body_of
from lobofit.prepare.sewing import group_by_body
from lobofit.prepare.subdivision import CoarseLayer, FineLayer, refine
from lobofit.prepare.undress import undressed


def subdivide_layers(garments: Sequence[Garment], lengths: float | Sequence[float | None] | None) -> list[Garment]:
    """An outfit's layers with edges of about `lengths` metres: one for all, or one for each, where None is no change.

    Those of one source are refined together, so that sewn layers still meet and close ones do not cross.
    """
    each: list[Any] = (
        list(lengths) if isinstance(lengths, Sequence) and not isinstance(lengths, str) else [lengths] * len(garments)
    )
    if len(each) != len(garments):
        raise InputError(f"lengths: give a list with one for each of the {len(garments)} layers", named=True)
    if faults := [fault for length in each for fault in subdivision_faults(length)]:
        raise InputError(faults[0], named=True)
    if not any(each):
        return list(garments)
    refined: dict[int, Garment] = {}
    for numbers in group_by_body([body_of(garment.source) if garment.source else None for garment in garments]):
        together = _subdivided([garments[k] for k in numbers], [each[k] for k in numbers])
        refined.update(zip(numbers, together, strict=True))
    return [refined[k] for k in range(len(garments))]


def _subdivided(garments: Sequence[Garment], lengths: Sequence[float | None]) -> list[Garment]:
    if not any(lengths):
        return list(garments)
    layers = list(map(_coarse_layer, garments, lengths))
    source = garments[0].source
    fine = refine(layers, undressed(body_of(source), garments) if source else None)
    return [_refined(layer, finer) if finer else layer.garment for layer, finer in zip(layers, fine, strict=True)]


def _coarse_layer(garment: Garment, length: float | None) -> CoarseLayer:
    with reading(garment.name):
        Mesh.of(garment.vertices, garment.faces).checked()
    if length and garment.refinements and garment.refinements[-1].length <= length:
        length = None
    mesh = garment.mesh
    corners = mesh.fans[0]
    parts = mesh.slots
    for members in mesh.groups.values():
        parts = parts.copy()
        parts[members] += parts.max() + 1
        parts = np.unique(parts, return_inverse=True)[1]
    normals = corner_normals(garment.scene.text, mesh) if garment.scene and garment.scene.text else None
    shading = np.zeros(len(mesh.corners), int) if normals is None else distinct_rows(normals)[1] + 1
    carried = np.column_stack([parts.repeat(mesh.sizes), shading, *mesh.uv_sets])
    return CoarseLayer(garment, length, distinct_rows(carried.astype(float))[1][corners], shading[corners])


def _refined(layer: CoarseLayer, fine: FineLayer) -> Garment:
    garment = layer.garment
    refinement = fine.refinement
    rigid = garment.rigid
    if rigid is not None:
        rigid = refinement.selection(rigid)
    return replace(
        garment,
        vertices=refinement.curved(garment.vertices),
        faces=fine.faces,
        scene=garment.scene and _refined_scene(garment.scene, garment.mesh, fine, layer.shading),
        rigid=rigid,
        refinements=(*garment.refinements, refinement),
    )


def _refined_scene(scene: Scene, coarse: Mesh, fine: FineLayer, shading: Array) -> Scene:
    refinement = fine.refinement
    corners, polygons = coarse.fans
    owners = fine.owners.ravel()
    shares = fine.barycentrics.reshape(-1, 3)
    polygons = polygons[fine.owners.max(1)]
    mesh = replace(
        Mesh.of(refinement.curved(coarse.vertices), fine.faces),
        groups={name: np.flatnonzero(np.isin(polygons, members)) for name, members in coarse.groups.items()},
        materials=coarse.materials,
        painted=None if coarse.painted is None else coarse.painted[polygons],
        colours=None if coarse.colours is None else refinement.linear(coarse.colours),
    ).with_uvs([np.einsum("ck,ckd->cd", shares, uvs[corners[owners]]) for uvs in coarse.uv_sets])

    # A corner shares its normal with those at the same place that lie between the same normals of the file.
    between = np.sort(np.where(shares > 0, shading[owners], 0))
    places = np.column_stack([mesh.vertices[mesh.corners], between])
    normal_ids = distinct_rows(places)[1] if shading.any() else None
    weights = scene.weights
    return replace(
        scene,
        mesh=mesh.checked(),
        text=scene.text and with_mesh(scene.text, mesh, normal_ids),
        weights=None if weights is None else sparse.vstack([weights, refinement.shares @ weights], format="csr"),
        props=None if scene.props is None else refinement.linear(scene.props) > 0,
        picked=None if scene.picked is None else refinement.linear(scene.picked) > 0,
        morphs={name: sparse.csr_array(refinement.curved(moves.toarray())) for name, moves in scene.morphs.items()},
    )
