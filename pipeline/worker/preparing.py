"""Preparing an entry's garments for the solver. Outfits that have one in common prepare it once. No torch here."""

from collections.abc import Iterator
from dataclasses import replace
from weakref import WeakValueDictionary

from cachetools import LRUCache

from lobofit.io.indices import resolve_fit
from lobofit.model.fabric import Fabric
from lobofit.prepare.garment import PreparedGarment, prepare_garment
from lobofit.prepare.outfit import outfit_of
from pipeline.config.schema import GarmentConfig
from pipeline.planning import outfit_loading, reading
from pipeline.planning.inputs import Input
from pipeline.planning.plan import TILE
from pipeline.planning.tasks import fitting

_outfits = WeakValueDictionary[tuple[str | None, ...], PreparedGarment]()  # those that `prepared` keeps, in any fabric
KEPT_VERTICES = 100_000  # of the garments that a process keeps prepared for the outfits that may follow


def vertex_count(garment: PreparedGarment) -> int:
    """Its share of a cache of `KEPT_VERTICES`. A larger garment displaces all others."""
    return min(len(garment.copy.vertices), KEPT_VERTICES)


_alone = LRUCache[tuple[str | None, ...], PreparedGarment](KEPT_VERTICES, vertex_count)


@reading.remembered(TILE)
def prepared(garment: Input[GarmentConfig]) -> PreparedGarment:
    loaded = outfit_loading.loaded_outfit(garment)
    layers = loaded.entry.layers
    fabrics = [layer.material or Fabric() for layer in layers]
    key = fitting(garment), *(layer.mesh for layer in layers)  # its messages name its files
    if outfit := _outfits.get(key):
        outfit = replace(outfit, seconds=0.0)
    else:
        outfit = outfit_of([*_prepared_garments(garment, loaded)])
    _outfits[key] = outfit = outfit.with_fabrics(fabrics, loaded.pins())
    return outfit


def _prepared_garments(given: Input[GarmentConfig], loaded: outfit_loading.LoadedOutfit) -> Iterator[PreparedGarment]:
    assert given.entry.settings
    spacing = given.entry.settings.spacing
    start = 0
    for number, garment in enumerate(loaded.on_sources):
        layers = slice(start, start + len(garment.layers))
        start = layers.stop
        fits = [*map(resolve_fit, [layer.fit for layer in loaded.entry.layers[layers]], loaded.garments[layers])]
        if not loaded.keys:
            yield prepare_garment(garment, fits, spacing)
            continue
        key = loaded.keys[number], *(layer.mesh for layer in given.entry.layers[layers])
        found = _alone.get(key) or prepare_garment(garment, fits, spacing, in_outfit=True)
        _alone[key] = replace(found, seconds=0.0)
        yield found
