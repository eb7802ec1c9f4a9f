"""The garments that one entry stands for: each combination of its patterns' matches, as it is on each avatar.

An avatar may have overrides, and has its own draws. Each piece is hashed once, and an outfit is put together from
its pieces' hashes only when it is asked for.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

from lobofit.model.fabric import fabric_of
from manifests.schema import digest
from pipeline.config.draws import drawn, has_draws
from pipeline.config.outfits import Combinations, owners
from pipeline.config.schema import GarmentConfig, LayerConfig, LayerPattern, options
from pipeline.planning.inputs import Hashed, Reader, garment_input, identity_of
from pipeline.planning.tasks import Garment, fitting


class _Variant:
    """An entry, or one of its overrides."""

    def __init__(self, entry: GarmentConfig, combinations: Combinations, reader: Reader) -> None:
        self.garment = reader.hashed(replace(entry, layers=[], overrides={}))
        self.has_draws = any(has_draws(layer.typed) for layer in entry.layers)
        # For each layer, the garment's layer whose match it takes, and its pieces by label. A file has None for both.
        self._layers: list[tuple[int | None, dict[str | None, Hashed]]] = []
        for number, layer in enumerate(entry.layers):
            if not isinstance(layer, LayerPattern):
                self._layers.append((None, {None: reader.hashed(layer)}))
                continue
            same = [k for k, pattern in combinations.patterns.items() if pattern.mesh == layer.mesh]
            plain = LayerConfig(**options(layer, LayerConfig))
            pieces: dict[str | None, Hashed] = {
                label: reader.hashed(replace(plain, mesh=path)) for label, path in layer.matches.items()
            }
            self._layers.append((number if number in same else same[0], pieces))

    def pieces(self, labels: dict[int, str]) -> list[Hashed]:
        return [pieces[None if follows is None else labels[follows]] for follows, pieces in self._layers]

    def origin(self) -> str:
        layers = [[(label, piece.origin) for label, piece in pieces.items()] for _, pieces in self._layers]
        return digest(self.garment.origin, layers)


class Outfits(Combinations):
    def __init__(self, name: str, entry: GarmentConfig, reader: Reader, seed: int) -> None:
        super().__init__(name, entry)
        self.entry = entry
        self._seed = seed
        self._variants = {key: _Variant(own, self, reader) for key, own in {"": entry, **entry.overrides}.items()}
        # By override, with "" for none: the first outfit, with the first value of each draw.
        self.firsts = {key: self._outfit(0, key) for key in self._variants}

    def origin(self) -> str:
        """A hash of all that its garments follow from, but for the seed."""
        return digest(self.name, [(key, variant.origin()) for key, variant in self._variants.items()])

    def override_for(self, avatar: str) -> str:
        """That of the avatar, or of the nearest pattern or population that it is in, or else ""."""
        if not self.entry.overrides:
            return ""
        return next((key for key in owners(avatar) if key in self._variants), "")

    def worn_by(self, number: int, avatar: str) -> Garment:
        key = self.override_for(avatar)
        if self._variants[key].has_draws:
            return _made(self, number, key, avatar)
        return _made(self, number, key, None) if self.patterns else self.firsts[key]

    def representatives(self) -> Iterator[tuple[str, Garment]]:
        """A few garments, each with its override's name or "", that have every piece between them."""
        return ((key, self._outfit(number, key)) for number in self.covering() for key in self._variants)

    def _outfit(self, number: int, key: str, avatar: str | None = None) -> Garment:
        """With the draws for an avatar, if one is named."""
        name = self.name_of(number)
        labels = self.labels_of(number)
        variant = self._variants[key]
        pieces = variant.pieces(labels)
        if avatar is not None:
            shared = variant.garment.entry.typed
            pieces = [_with_draws(piece, shared, k, self._seed, name, avatar) for k, piece in enumerate(pieces)]
        garment = garment_input(name, variant.garment, pieces)
        # Overridden, it is still one garment.
        return replace(garment, identity=identity_of(self._variants[""].pieces(labels))) if key else garment


@lru_cache(64)  # a pair's rows are close together in a plan
def _made(outfits: Outfits, number: int, key: str, avatar: str | None) -> Garment:
    return replace(outfits._outfit(number, key, avatar), family=fitting(outfits.firsts[key]))


def _with_draws(piece: Hashed, shared: dict[str, Any], layer: int, *names: object) -> Hashed:
    """A draw that the layers have from their garment, which are `shared`, is made once for all of them."""
    typed = {
        key: drawn(tree, *names, None if tree == shared.get(key) else layer, key)
        for key, tree in piece.entry.typed.items()
    }
    values = dict(typed)
    tree = piece.tree | typed
    if "material" in typed:
        values["material"] = fabric_of(typed["material"])
        tree["material"] = vars(values["material"])
    entry = replace(piece.entry, **values, typed=typed)
    return piece._replace(entry=entry, tree=tree, origin=digest(piece.origin, typed))
