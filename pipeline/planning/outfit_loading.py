"""From a garment's entry to its layers on their sources. Outfits that have a layer in common load it once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from lobofit.backend.arrays import Array
from lobofit.io.indices import resolve_pins
from lobofit.io.subdivision import subdivide_layers
from lobofit.model.garment import Garment
from lobofit.prepare.body import Body, body_of
from lobofit.prepare.on_source import LayerOnSource
from lobofit.prepare.sequence import CachedSequence
from lobofit.prepare.sewing import GarmentOnSource, find_garments, group_by_body
from manifests.schema import digest
from pipeline.config.schema import AvatarConfig, GarmentConfig, LayerConfig
from pipeline.planning.inputs import Input, Reader, local
from pipeline.planning.reading import read_avatar, read_coarse_layer, read_sequence, remembered

_KEPT_LAYERS = 32  # of outfits, each as it is alone


@dataclass(frozen=True, eq=False)
class LoadedOutfit:
    """An entry's layers on their sources. For a sequence, that is the source in the cache's first frame."""

    entry: GarmentConfig
    source: Body  # from which its targets' bones are mapped
    on_sources: list[GarmentOnSource]  # each is fitted alone
    staged: object  # keeps downloaded files for as long as they may be read
    keys: tuple[str, ...] = ()  # if there are several of those: equal for two that have the same fit on any avatar
    cached: CachedSequence | None = None  # of its `moving_layers`

    @property
    def garments(self) -> list[Garment]:
        """The layers."""
        return [layer.garment for own in self.on_sources for layer in own.layers]

    @property
    def moving_layers(self) -> list[int]:
        """Those of a sequence that are on its animated source."""
        owners = (own for own in self.on_sources for _ in own.layers)
        return [layer for layer, own in enumerate(owners) if own.animated]

    def cached_layer(self, layer: int) -> CachedSequence | None:
        """The sequence of one layer alone, if it is among those."""
        if not self.cached or layer not in self.moving_layers:
            return None
        k = self.moving_layers.index(layer)
        return replace(self.cached, garments=[self.cached.garments[k]], caches=[self.cached.caches[k]])

    def by_source(self) -> list[tuple[Body, list[int]]]:
        """Each source, and the layers that were made for it."""
        if len(self.on_sources) == 1:
            return [(self.source, list(range(len(self.garments))))]
        owners = [own for own in self.on_sources for _ in own.layers]
        groups = group_by_body([own.layers[0].body for own in owners])
        return [(owners[layers[0]].source, layers) for layers in groups]

    def pins(self) -> list[Array | None]:
        layers = zip(self.entry.layers, self.garments, strict=True)
        return [resolve_pins(layer.pinned_file or layer.pinned, garment) for layer, garment in layers]


@remembered(4)
def loaded_outfit(given: Input[GarmentConfig]) -> LoadedOutfit:
    entry, staged = local(given)
    if entry.moving:
        return _loaded_sequence(given, entry, staged)
    if len(entry.layers) > 1:
        return _loaded_layers(entry, staged)
    garment = _refined(_on_source(entry.layers[0], _source(entry)), entry.layers)
    return LoadedOutfit(entry, garment.source, [garment], staged)


@remembered(4)
def source(given: Input[GarmentConfig]) -> Body:
    """A garment's avatar. It depends on the garment, which it may be wearing, or be hollow under.

    An outfit of several garments has its innermost's.
    """
    return loaded_outfit(given).source


def _source(entry: GarmentConfig) -> Body:
    """It is known by its own files and keys, so that the garments that were made for it share it."""
    assert entry.source
    return _shared_source(Reader().input("source", entry.source))


@remembered(8)
def _shared_source(given: Input[AvatarConfig]) -> Body:
    return body_of(read_avatar(given.entry))


def _loaded_layers(entry: GarmentConfig, staged: object) -> LoadedOutfit:
    """Each layer is known by its own files and keys, so that other outfits that have it need not load it again."""
    reader = Reader()
    inputs = [reader.input("layer", _alone(entry, layer)) for layer in entry.layers]
    by_the_paper = bool(entry.settings and entry.settings.solver == "paper")
    garments, keys = [], []
    for coarse in find_garments([*map(_coarse_alone, inputs)], together=by_the_paper):
        own, inputs = inputs[: len(coarse.layers)], inputs[len(coarse.layers) :]
        layers = [given.entry.layers[0] for given in own]
        garments.append(_refined_alone(own[0]) if len(own) == 1 else _refined(coarse, layers))
        keys.append(digest([(given.content, given.treatment) for given in own]))
    if len(garments) == 1:
        return LoadedOutfit(entry, garments[0].source, garments, staged)
    return LoadedOutfit(entry, garments[0].layers[0].body, garments, staged, tuple(keys))


def _alone(entry: GarmentConfig, layer: LayerConfig) -> GarmentConfig:
    undraped = replace(layer, source=None, material=None, pinned=None, pinned_file=None)
    return GarmentConfig(source=layer.source or entry.source, layers=[undraped], settings=entry.settings)


@remembered(_KEPT_LAYERS)
def _coarse_alone(given: Input[GarmentConfig]) -> GarmentOnSource:
    return _on_source(given.entry.layers[0], _source(given.entry))


@remembered(_KEPT_LAYERS)
def _refined_alone(given: Input[GarmentConfig]) -> GarmentOnSource:
    return _refined(_coarse_alone(given), given.entry.layers)


def _on_source(layer: LayerConfig, body: Body) -> GarmentOnSource:
    return GarmentOnSource.of(read_coarse_layer(str(layer.mesh), body.avatar, layer), body)


def _refined(garment: GarmentOnSource, entries: Sequence[LayerConfig]) -> GarmentOnSource:
    if not any(entry.subdivide for entry in entries):
        return garment
    meshes = subdivide_layers([layer.garment for layer in garment.layers], [entry.subdivide for entry in entries])
    return replace(garment, layers=tuple(LayerOnSource(mesh, garment.layers[0].body) for mesh in meshes))


def _loaded_sequence(given: Input[GarmentConfig], entry: GarmentConfig, staged: object) -> LoadedOutfit:
    """Layers on the animated source were simulated together, so neighbours among them are fitted together.

    No other outfit shares its garments' fits, which start from the sequence's first frame.
    """
    cached, moving, worn = read_sequence(replace(entry, layers=[layer for layer in entry.layers if not layer.source]))
    on_worn = (GarmentOnSource.of(garment, worn) for garment in moving)
    garments: list[GarmentOnSource] = []
    for animated, layers in groupby(entry.layers, lambda layer: not layer.source):
        alone = [
            next(on_worn) if animated else _refined_alone(Reader().input("layer", _alone(entry, layer)))
            for layer in layers
        ]
        garments += [replace(own, animated=animated) for own in find_garments(alone, together=True)]
    keys = tuple(digest(given.content, given.treatment, k) for k in range(len(garments)))
    return LoadedOutfit(entry, worn, garments, staged, keys if len(keys) > 1 else (), cached)
