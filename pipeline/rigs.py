"""The arrays that a run keeps beside its meshes: rigs, skeletons, sources, rest fits and marks.

Positions are in metres with Y up, whatever the meshes' formats.
"""

import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import PurePosixPath

import numpy as np
from scipy import sparse

from lobofit.backend.arrays import Array
from lobofit.errors import InputError, parsing
from lobofit.io.npz import write_npz
from lobofit.model.avatar import Avatar, Skeleton
from lobofit.model.settings import SOLVER_VERSION
from lobofit.model.space import Placement
from manifests.schema import Row, digest
from manifests.storage import Place
from pipeline.stored import stored_bytes


def packed(arrays: Mapping[str, Array]) -> bytes:
    write_npz(content := io.BytesIO(), None, **arrays)
    return content.getvalue()


def unpacked(place: Place) -> dict[str, Array]:
    """An NPZ file's own checksums make any damage an InputError."""
    content = stored_bytes(place)
    with parsing(place.uri):
        try:
            return dict(np.load(io.BytesIO(content)))
        except RuntimeError as error:  # a flipped bit can mark a member as encrypted
            raise ValueError(error) from None


def sparse_arrays(name: str, matrix: sparse.csr_array) -> dict[str, Array]:
    parts = {"data": matrix.data.astype(np.float32), "indices": matrix.indices, "indptr": matrix.indptr}
    return {f"{name}.{key}": values for key, values in parts.items()} | {f"{name}.shape": np.array(matrix.shape)}


def sparse_matrix(name: str, arrays: Mapping[str, Array]) -> sparse.csr_array:
    data, indices, starts, shape = (arrays[f"{name}.{key}"] for key in ("data", "indices", "indptr", "shape"))
    return sparse.csr_array((data, indices, starts), tuple(shape))


@dataclass(frozen=True, eq=False)
class Rig:
    """An avatar at rest."""

    avatar: Avatar
    spaces: Mapping[str, Placement]  # by format, into the units and axes that its meshes are written in
    betas: Array | None = None  # of an SMPL body

    def space(self, path: str) -> Placement:
        return self.spaces[PurePosixPath(path).suffix[1:]]

    def arrays(self) -> dict[str, Array]:
        avatar, skeleton = self.avatar, self.avatar.skeleton
        return {
            "vertices": avatar.vertices.astype(np.float32),
            "faces": avatar.faces.astype(np.int32),
            **sparse_arrays("weights", avatar.weights),
            "joint_names": np.array(skeleton.names),
            "joint_parents": skeleton.parents,
            "transforms": skeleton.transforms,
            "role_names": np.array(list(skeleton.roles)),
            "role_joints": np.array(list(skeleton.roles.values())),
            "formats": np.array(list(self.spaces)),
            "spaces": np.array([space.matrix() for space in self.spaces.values()]),
        } | ({} if self.betas is None else {"smpl_betas": self.betas})

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> "Rig":
        roles = dict(zip(arrays["role_names"].tolist(), arrays["role_joints"].tolist(), strict=True))
        skeleton = Skeleton(tuple(arrays["joint_names"].tolist()), arrays["joint_parents"], arrays["transforms"], roles)
        mesh = arrays["vertices"].astype(float), arrays["faces"].astype(np.int64)
        spaces = dict(zip(arrays["formats"].tolist(), map(_placement, arrays["spaces"]), strict=True))
        return cls(
            Avatar(*mesh, skeleton, sparse_matrix("weights", arrays).astype(float)), spaces, arrays.get("smpl_betas")
        )


def _placement(matrix: Array) -> Placement:
    scale = float(np.linalg.norm(matrix[:3, 0]))
    return Placement(scale, matrix[:3, :3] / scale, matrix[:3, 3])


@dataclass(frozen=True)
class EstimatedJoints:
    """The joints of a run's bare bodies, which one worker estimates for all. Any that is lost is estimated again."""

    run: Place

    def get(self, key: str) -> Array | None:
        with suppress(InputError, OSError):
            return unpacked(self._place(key)).get("joints")
        return None

    def put(self, key: str, joints: Array) -> None:
        with suppress(OSError):
            self._place(key).write(packed({"joints": joints}))

    def _place(self, key: str) -> Place:
        return self.run / f"fits/joints/{digest(key, SOLVER_VERSION)}.npz"


@lru_cache(16)
def stored_rig(place: Place) -> Rig:
    """Its name follows its content, so it can be remembered."""
    return Rig.of(unpacked(place))


def posed_skeleton(run: Place, row: Row) -> Skeleton:
    rest = stored_rig(run / row["rig"]).avatar.skeleton
    return replace(rest, transforms=unpacked(run / row["skeleton"])["transforms"]) if row["skeleton"] else rest
