"""What a run's records say of the inputs that its rows name."""

from collections.abc import Collection, Mapping
from typing import Any

from manifests.schema import digest
from manifests.storage import Place
from pipeline.config.outfits import owners
from pipeline.execution.record import records
from pipeline.planning.files import Hasher


def _has_members(entry: dict[str, Any]) -> bool:
    return bool(entry.get("population")) or any("matches" in layer for layer in entry.get("layers", ()))


def recorded_entries(run: Place, used: Mapping[str, Collection[str]]) -> dict[tuple[str, str], Any]:
    """By kind and name, each input's entry in the latest record that has it. `used` has names under a config's keys.

    A population's stands for its bodies, and that of a garment with patterns in its layers for its outfits.
    """
    entries: dict[tuple[str, str], Any] = {}
    unknown = {kind: set(names) for kind, names in used.items()}
    for config in (record["config"] for record in records(run)):
        for kind, names in unknown.items():
            groups = {name for name, entry in config[kind].items() if _has_members(entry)}
            known = {name: key for name in names for key in reversed(owners(name)) if key in groups}
            known |= {name: name for name in names if name in config[kind]}
            wanted = set(known.values())
            for name, entry in config[kind].items():
                if name in wanted:
                    entries.setdefault((kind[:-1], name), entry)
            names.difference_update(known)
        if "poses" in unknown:  # the rest pose and a garment's own clip need no entry
            unknown["poses"] -= {"rest", "cache", *(entry.get("clip") for entry in config["garments"].values())}
        if not any(unknown.values()):
            break
    return entries


def earlier_pieces(run: Place, names: Collection[str]) -> dict[str, set[str]]:
    """The pieces of outfits whose rows have no `piece_hash`: the files that the records name, or else their paths."""
    hasher = Hasher()

    def piece(path: str) -> str:
        if hasher.size(Place(path)) is None:
            return digest(path)
        return digest([hasher.closure(path)[0].sha], None, None)  # as `identity_of` gives a layer

    entries = recorded_entries(run, {"garments": names})
    outfits = {name: entry["layers"] for (_, name), entry in entries.items() if len(entry["layers"]) > 1}
    return {name: {piece(layer["mesh"]) for layer in layers} for name, layers in outfits.items()}
