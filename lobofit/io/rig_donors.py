"""A rigged body as the `joints` of a bare one with the same topology."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lobofit.autorig.same_topology import carried_skeleton, matching_vertices
from lobofit.errors import InputError, reading
from lobofit.io.formats import format_of
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.model.scene import Scene


def holds_rigged_body(joints: Path) -> bool:
    """Whether a `joints` file is a whole body, and not JSON or an OBJ of lines."""
    return format_of(joints).read is not None and format_of(joints).name != "OBJ"


def with_rig_of(body: Scene, path: Path, allow_outside: bool) -> Scene:
    """The bare body with the skeleton and skin weights of the donor in a file, in the body's own coordinates."""
    mesh = mesh_of(body)
    with reading(path):
        donor = read_scene(path, allow_outside)
        donor_mesh = mesh_of(donor)
        skinned = np.ones(len(donor_mesh.faces), bool) if donor.props is None else ~donor.props[donor_mesh.faces[:, 0]]
        if donor.skeleton is None or donor.weights is None or not skinned.any():
            raise InputError("it has no skin, so it cannot be another body's `joints`. Save one with `lobofit rig`.")
    matches = matching_vertices(mesh.faces, len(mesh.vertices), donor_mesh.vertices, donor_mesh.faces[skinned])
    if matches is None:
        raise InputError(
            f"its {len(mesh.faces):,} triangles are not the {skinned.sum():,} of {path}, its `joints`. "
            "Give a rigged body with the same faces, in the same order."
        )
    weights = donor.weights[matches]
    skeleton = carried_skeleton(donor.skeleton, weights, donor_mesh.vertices[matches], mesh.vertices, mesh.faces)
    return replace(body, skeleton=skeleton, weights=weights)
