"""Realistic bodies from the `anny` model (Apache-2.0 code, CC0 MakeHuman data)."""

import fcntl
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from lobofit.errors import InputError
from lobofit.io.avatars import make_avatar
from lobofit.io.axes import AXES, axes_rotation
from lobofit.io.files import missing_extra
from lobofit.model.avatar import Avatar
from lobofit.model.scene import skin_matrix


@cache
def _model() -> Any:
    """The one body model of this process."""
    try:
        import anny
    except ImportError:
        raise missing_extra("bodies", "a population") from None
    # Its first use builds a cache, which takes minutes. The workers on a machine take turns, so only one does.
    with open(anny.__file__) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        return anny.Anny(skinning_method="lbs", phenotype_blendshapes="original")


def sample_body(phenotype: Mapping[str, float]) -> Avatar:
    """The body for a phenotype whose parameters run from 0 to 1. It stands on the floor, in metres with Y up."""
    model = _model()
    if unknown := sorted(set(phenotype) - set(model.phenotype_labels)):
        raise InputError(f"`phenotype` has {', '.join(unknown)}. Known: {', '.join(model.phenotype_labels)}.", True)
    shape = model(phenotype_kwargs=dict(phenotype))
    z_up = axes_rotation(AXES["+z"])
    vertices = shape["rest_vertices"][0].detach().numpy() @ z_up
    joints = shape["rest_bone_heads"][0].detach().numpy() @ z_up
    floor = np.array([0, vertices[:, 1].min(), 0])
    weights = skin_matrix(model.vertex_bone_indices.numpy(), model.vertex_bone_weights.numpy(), len(joints))
    faces = model.faces.numpy()
    avatar = make_avatar(
        vertices - floor, faces, model.bone_labels, model.bone_parents, joints - floor, weights, bones={"Hips": "root"}
    )
    return replace(avatar, name="a sampled body")
