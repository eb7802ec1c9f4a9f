"""Flags that are given once for all garments, or once for each."""

from collections.abc import Sequence

from lobofit.errors import InputError
from pipeline.words import counted


def for_each_garment(flag: str, values: Sequence[str], count: int) -> list[str]:
    """The flag's value for each of `count` garments, or no values if it was not given."""
    if len(values) not in (0, 1, count):
        times = f"{len(values)} times for {counted(count, 'garment')}"
        raise InputError(f"{flag} is given {times}. Give it once, or once for each.")
    return list(values) * count if len(values) == 1 else list(values)
