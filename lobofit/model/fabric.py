"""What a garment is made of. `docs/drape.md` gives the presets' sources."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from lobofit.errors import InputError


@dataclass(frozen=True)
class Fabric:
    """In SI units. The defaults are cotton's."""

    density: float = 0.104  # kg/m²
    stretch: float = 3500.0  # N/m: tension for each unit of width and of strain
    bending: float = 9.6e-6  # N·m: moment for each unit of width and of curvature
    friction: float = 0.3  # against skin


PRESETS = {
    "cotton": Fabric(),
    "silk": Fabric(0.083, 1200.0, 3.2e-6),
    "denim": Fabric(0.4, 4300.0, 1.6e-4),
    "leather": Fabric(0.69, 58000.0, 3.1e-3),
    "knit": Fabric(0.187, 48.0, 4.6e-6),
}
Material = str | Mapping[str, object] | Fabric


class _Quantity(NamedTuple):
    least: float
    most: float
    units: dict[str, float]  # in the first, which is SI


_QUANTITIES = {
    "density": _Quantity(0.005, 5, {"kg/m2": 1, "g/m2": 1e-3, "gsm": 1e-3, "oz/yd2": 0.033906}),
    "stretch": _Quantity(5, 1e6, {"N/m": 1, "N/cm": 100, "N/mm": 1e3, "kN/m": 1e3}),
    "bending": _Quantity(
        1e-8, 0.1, {"N m": 1, "mN m": 1e-3, "uN m": 1e-6, "N mm": 1e-3, "mN mm": 1e-6, "gf cm": 9.80665e-5}
    ),
    "friction": _Quantity(0, 2, {"": 1}),
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_SPELLINGS = str.maketrans({"²": "2", "µ": "u", "μ": "u", "·": None, "⋅": None, "*": None, "^": None, ".": None})


def fabric_of(material: object, key: str = "material") -> Fabric:
    """From a preset's name, or a mapping of values, which takes those that it lacks from the preset `base`."""
    if isinstance(material, Fabric):
        material = vars(material)
    if not isinstance(material, Mapping):
        if (name := str(material).strip().lower()) not in PRESETS:
            known = ", ".join(PRESETS)
            raise InputError(f"{key}: {material!r:.60} is not one of {known}, nor a mapping of values", named=True)
        return PRESETS[name]
    if unknown := [name for name in material if name not in (*_QUANTITIES, "base")]:
        raise InputError(f"{key}.{unknown[0]}: unknown key. Known here: base, {', '.join(_QUANTITIES)}", named=True)
    values = {name: _value(material[name], of, f"{key}.{name}") for name, of in _QUANTITIES.items() if name in material}
    return replace(fabric_of(material.get("base", "cotton"), f"{key}.base"), **values)


def _value(given: object, of: _Quantity, key: str) -> float:
    """A bare number is in SI units."""
    match = re.fullmatch(rf"({NUMBER})(\D.*)?", "".join(str(given).split()), re.ASCII)
    scales = {"": 1} | {unit.replace(" ", ""): scale for unit, scale in of.units.items()}
    if not match or (unit := (match[2] or "").translate(_SPELLINGS)) not in scales:
        units = f", alone or with one of {', '.join(of.units)}" * any(of.units)
        raise InputError(f"{key}: {given!r:.60} is not a number{units}", named=True)
    if not of.least <= (value := float(match[1]) * scales[unit]) <= of.most:
        within = f"{of.least:g} and {of.most:g} {next(iter(of.units))}".strip()
        raise InputError(f"{key}: {given} is not between {within}", named=True)
    return value
