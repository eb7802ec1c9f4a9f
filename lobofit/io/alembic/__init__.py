"""Reading and writing Alembic: meshes, still or sampled in time. It needs the `alembic` extra."""

from importlib.util import find_spec

from lobofit.io.files import missing_extra

if find_spec("alembic3d") is None:
    raise missing_extra("alembic", "Alembic")

from lobofit.io.alembic.read import read_alembic, read_alembic_frames
from lobofit.io.alembic.write import encode, encode_animation

__all__ = ["encode", "encode_animation", "read_alembic", "read_alembic_frames"]
