"""The mechanical properties of cloth. `docs/drape.md` gives the presets' sources."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from lobofit.errors import InputError


@dataclass(frozen=True)
class Fabric:
    """The material parameters of the cloth simulation, in SI units. The defaults are cotton's."""

    density: float = 0.104  # kg/m²: mass per unit area
    stretch: float = 3500.0  # N/m: tensile stiffness, or tension per unit width and unit strain
    bending: float = 9.6e-6  # N·m: bending stiffness, or moment per unit width and unit curvature
    friction: float = 0.3  # Coulomb coefficient against skin


PRESETS = {
    "cotton": Fabric(),
    "silk": Fabric(0.083, 1200.0, 3.2e-6),
    "denim": Fabric(0.4, 4300.0, 1.6e-4),
    "leather": Fabric(0.69, 58000.0, 3.1e-3),
    "knit": Fabric(0.187, 48.0, 4.6e-6),
}
Material = str | Mapping[str, object] | Fabric  # what a user may give as `material`: see `fabric_of`


class _Quantity(NamedTuple):
    """The values and units that a user may give for one field of `Fabric`."""

    minimum: float
    maximum: float
    units: dict[str, float]  # each unit's factor to SI. The first is the SI unit.


_QUANTITIES = {
    "density": _Quantity(0.005, 5, {"kg/m2": 1, "g/m2": 1e-3, "gsm": 1e-3, "oz/yd2": 0.033906}),
    "stretch": _Quantity(5, 1e6, {"N/m": 1, "N/cm": 100, "N/mm": 1e3, "kN/m": 1e3}),
    "bending": _Quantity(
        1e-8, 0.1, {"N m": 1, "mN m": 1e-3, "uN m": 1e-6, "N mm": 1e-3, "mN mm": 1e-6, "gf cm": 9.80665e-5}
    ),
    "friction": _Quantity(0, 2, {"": 1}),
}
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT_SPELLINGS = str.maketrans({"²": "2", "µ": "u", "μ": "u", "·": None, "⋅": None, "*": None, "^": None, ".": None})


def fabric_of(material: object, key: str = "material") -> Fabric:
    """Parse and validate a preset's name, a `Fabric`, or a mapping of its fields.

    A mapping takes the fields that it lacks from its `base`, by default cotton. `key` names the setting in errors.
    """
    if isinstance(material, Fabric):
        material = vars(material)
    if not isinstance(material, Mapping):
        name = str(material).strip().lower()
        if name not in PRESETS:
            known = ", ".join(PRESETS)
            raise InputError(f"{key}: {material!r:.60} is not one of {known}, nor a mapping of values", named=True)
        return PRESETS[name]
    if unknown := [name for name in material if name not in (*_QUANTITIES, "base")]:
        raise InputError(f"{key}.{unknown[0]}: unknown key. Known here: base, {', '.join(_QUANTITIES)}", named=True)
    values = {
        name: _parse_quantity(material[name], quantity, f"{key}.{name}")
        for name, quantity in _QUANTITIES.items()
        if name in material
    }
    return replace(fabric_of(material.get("base", "cotton"), f"{key}.base"), **values)


def _parse_quantity(entry: object, quantity: _Quantity, key: str) -> float:
    """The SI value of a number with an optional unit, such as "180 gsm". A bare number is already in SI units."""
    match = re.fullmatch(rf"({NUMBER})(\D.*)?", "".join(str(entry).split()), re.ASCII)
    to_si = {"": 1} | {unit.replace(" ", ""): factor for unit, factor in quantity.units.items()}
    if not match or (unit := (match[2] or "").translate(_UNIT_SPELLINGS)) not in to_si:
        hint = f", alone or with one of {', '.join(quantity.units)}" if any(quantity.units) else ""
        raise InputError(f"{key}: {entry!r:.60} is not a number{hint}", named=True)
    value = float(match[1]) * to_si[unit]
    if not quantity.minimum <= value <= quantity.maximum:
        bounds = f"{quantity.minimum:g} and {quantity.maximum:g} {next(iter(quantity.units))}".strip()
        raise InputError(f"{key}: {entry} is not between {bounds}", named=True)
    return value
