"""One body as the `joints` of a bare one with the same topology."""

from dataclasses import replace
from pathlib import Path

from lobofit.autorig.estimate import ESTIMATED, estimate_rig
from lobofit.autorig.same_topology import carried_skeleton, matching_vertices
from lobofit.errors import InputError, parsing, reading
from lobofit.io.formats import format_of
from lobofit.io.obj import Statements, obj_text
from lobofit.io.scenes import mesh_of, read_scene
from lobofit.mesh.repair import outward_faces
from lobofit.model.scene import Scene


def holds_body(joints: Path) -> bool:
    """Whether a `joints` file is a whole body, and not JSON or an OBJ of lines."""
    if joints.suffix.lower() != ".obj":
        return format_of(joints).read is not None
    with parsing(joints):
        rows = Statements(obj_text(joints)).rows
    return bool(rows[b"f"]) and not rows[b"l"]


def with_rig_of(body: Scene, path: Path, allow_outside: bool) -> Scene:
    """The bare body with the skeleton and skin weights of the donor in a file, in the body's own coordinates.

    A donor that is bare too gets an estimated rig first.
    """
    mesh = mesh_of(body)
    with reading(path):
        donor = read_scene(path, allow_outside)
        donor_mesh = mesh_of(donor)
        vertices = donor_mesh.checked().vertices
        faces = donor_mesh.faces if donor.props is None else donor_mesh.faces[~donor.props[donor_mesh.faces[:, 0]]]
        skeleton = donor.skeleton
        weights = donor.weights
        if skeleton is None or weights is None or not weights.nnz or not len(faces):
            faces = donor_mesh.faces
            skeleton, weights = estimate_rig(vertices, outward_faces(vertices, faces))
            body = replace(body, notes=(*body.notes, ESTIMATED))
    matches = matching_vertices(mesh.faces, len(mesh.vertices), vertices, faces)
    if matches is None:
        raise InputError(
            f"its {len(mesh.faces):,} triangles are not the {len(faces):,} of {path}, its `joints`. "
            "Give a body with the same faces, in the same order."
        )
    skeleton = carried_skeleton(skeleton, weights[matches], vertices[matches], mesh.vertices, mesh.faces)
    return replace(body, skeleton=skeleton, weights=weights[matches])
