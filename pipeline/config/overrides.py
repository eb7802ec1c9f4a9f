"""A garment's keys for one avatar. They are laid over its own while both are still text, so any key can be given."""

from typing import Any

from pipeline.config.draws import is_draw
from pipeline.config.schema import PART_KEYS

# A key that an override gives takes the place of the garment's other way to say the same.
_PAIRS = [("mesh", "layers"), *((key, f"{key}_file") for key in PART_KEYS)]
_RIVALS = dict(_PAIRS) | {second: first for first, second in _PAIRS}


def with_whole_overrides(tree: dict[str, Any]) -> dict[str, Any]:
    """A config in which each override has all of its garment's keys. What is malformed is left for the checks."""
    if not isinstance(garments := tree.get("garments"), dict):
        return tree
    return tree | {"garments": {name: _whole(garment) for name, garment in garments.items()}}


def _whole(garment: Any) -> Any:
    if not isinstance(garment, dict) or not isinstance(given := garment.get("overrides"), dict):
        return garment
    overrides: dict[str, Any] = {}
    for name in sorted(given, key=len):  # one body's go over its population's
        wider = [own for other, own in overrides.items() if name.startswith(f"{other}/")]
        base = wider[-1] if wider else {key: value for key, value in garment.items() if key != "overrides"}
        own = {"mesh": given[name]} if isinstance(given[name], str) else given[name] or {}
        overrides[name] = _merged(base, own)
    return garment | {"overrides": overrides}


def _merged(base: Any, own: Any, key: str = "") -> Any:
    """Mappings are merged, and so is a list with a mapping from its items' numbers. A draw, like all else, replaces."""
    if not isinstance(own, dict) or is_draw(own):
        return own
    if is_draw(base):
        base = {"base": base} if key == "material" else {}
    if isinstance(base, list):
        if not set(own) <= set(map(str, range(len(base)))):
            return own
        return [_merged(item, own[str(k)], key) if str(k) in own else item for k, item in enumerate(base)]
    if isinstance(base, str):
        base = {"base" if key == "material" else "mesh": base}
    kept = {name: value for name, value in (base or {}).items() if _RIVALS.get(name) not in own}
    return kept | {name: _merged(kept.get(name), value, name) for name, value in own.items()}
