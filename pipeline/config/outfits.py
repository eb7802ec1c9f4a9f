"""The outfits of a garment with patterns in its layers. They are numbered and named, and never all listed."""

from collections.abc import Iterator
from math import prod

from pipeline.config.schema import GarmentConfig, LayerPattern

MOST_OUTFITS = 10**12


class Combinations:
    """One match of each pattern. The last pattern's changes fastest. With no patterns there is one, the garment."""

    def __init__(self, name: str, garment: GarmentConfig) -> None:
        self.name = name
        self.patterns = {k: layer for k, layer in enumerate(garment.layers) if isinstance(layer, LayerPattern)}
        self.labels = [list(layer.matches) for layer in self.patterns.values()]
        self.count = prod(map(len, self.labels))
        self._places = [{label: k for k, label in enumerate(labels)} for labels in self.labels]

    def labels_of(self, number: int) -> dict[int, str]:
        """An outfit's match in each layer that has a pattern."""
        chosen: list[str] = []
        for labels in reversed(self.labels):
            number, place = divmod(number, len(labels))
            chosen.insert(0, labels[place])
        return dict(zip(self.patterns, chosen, strict=True))

    def name_of(self, number: int) -> str:
        return f"{self.name}/{'+'.join(self.labels_of(number).values())}" if self.patterns else self.name

    def number_of(self, name: str) -> int | None:
        """None if no outfit has this name."""
        if not self.patterns or not name.startswith(f"{self.name}/"):
            return 0 if name == self.name and not self.patterns else None
        return next(self._readings(name.removeprefix(f"{self.name}/").split("+"), 0, 0), None)

    def _readings(self, words: list[str], pattern: int, number: int) -> Iterator[int]:
        """A file's own name may have a `+` in it, so each way to share the words among the patterns is tried."""
        if pattern == len(self._places):
            yield from [number] * (not words)
            return
        places = self._places[pattern]
        for length in range(1, len(words) + 1):
            if (label := "+".join(words[:length])) in places:
                yield from self._readings(words[length:], pattern + 1, number * len(places) + places[label])

    def covering(self) -> Iterator[int]:
        """The fewest outfits that have every match."""
        for turn in range(max(map(len, self.labels), default=1) if self.count else 0):
            number = 0
            for labels in self.labels:
                number = number * len(labels) + turn % len(labels)
            yield number

    def ambiguous(self) -> str | None:
        """A match whose name could give two outfits one name: `a+b` beside `a`, with a `+` in a later pattern's."""
        for pattern, places in enumerate(self._places):
            if any("+" in label for later in self.labels[pattern + 1 :] for label in later):
                for label in places:
                    if any(label[:end] in places for end, letter in enumerate(label) if letter == "+"):
                        return label
        return None


def owners(name: str) -> list[str]:
    """The names of the entries that could give this one, nearest first: itself, and what comes before each `/`."""
    parts = name.split("/")
    return ["/".join(parts[:length]) for length in range(len(parts), 0, -1)]
