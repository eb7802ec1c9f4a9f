"""Whether garments have the parts that the config names, so that a wrong name is an error before any work."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from lobofit.errors import InputError, reading
from lobofit.io.scenes import mesh_of, read_scene, select_polygons
from pipeline.config.schema import PART_KEYS, GarmentConfig
from pipeline.planning.files import unstaged
from pipeline.planning.inputs import Input, local


def check_part_names(garments: Iterable[Input[GarmentConfig]]) -> None:
    naming = (g for g in garments if any(getattr(layer, key) for layer in g.entry.layers for key in PART_KEYS))
    if faults := dict.fromkeys(fault for garment in naming for fault in _faults(garment)):
        raise InputError("\n  ".join(faults), named=True)


def _faults(garment: Input[GarmentConfig]) -> Iterator[str]:
    try:
        entry, _staged = local(garment)
        with reading(garment.name):
            meshes = [mesh_of(read_scene(Path(str(layer.mesh)), layer.allow_outside)) for layer in entry.layers]
    except InputError:
        return  # a file that cannot be read fails only its own rows
    for layer, mesh in zip(entry.layers, meshes, strict=True):
        for key in PART_KEYS:
            try:
                select_polygons(mesh, getattr(layer, key) or [], key)
            except InputError as error:
                yield unstaged(f"garments.{garment.name}: {layer.mesh}: {error}")
