"""The solver's constants, in tables: one class for each stage, and one line for each constant.

A line gives the value's origin, the value, its unit and its meaning:

    STRIDE = tuned(0.03, "m", "Longest move of a vertex in one L-BFGS step")

Lengths are metres in standard space, where every body has a human's size. A unit of "1" is a pure number. What a user
may set is not here, but in `lobofit.model.settings`. A prior keeps its table in its own file.
"""

from typing import TypeVar

T = TypeVar("T")


def tuned(value: T, unit: str, meaning: str) -> T:
    """Chosen by trial, watching results on the benchmark's garments and bodies. Nearby values work too."""
    return value


def measured(value: T, unit: str, meaning: str) -> T:
    """Read off real bodies, files or hardware."""
    return value


def published(value: T, unit: str, meaning: str, source: str) -> T:
    """Taken from the paper or standard that `source` names."""
    return value


def derived(value: T, unit: str, meaning: str) -> T:
    """Follows from a definition, from floating-point precision, or from other constants."""
    return value
