"""Choosing a manifest's rows by their columns: the `--where` of `export` and `report`."""

import difflib
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lobofit.errors import InputError
from manifests.schema import SCHEMA

_CONDITION = re.compile(r"\s*(\w+)\s*(<=|>=|!=|==|=|<|>|~)\s*(.*?)\s*", re.DOTALL)
_ORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True, eq=False)
class Where:
    """All conditions must hold, but of several `=` or `~` on one column any will do."""

    conditions: tuple[str, ...]
    columns: tuple[str, ...]
    expression: pc.Expression

    @classmethod
    def of(cls, conditions: Sequence[str] = ()) -> "Where":
        groups: dict[tuple[str, int], list[pc.Expression]] = {}
        for k, text in enumerate(conditions := [conditions] if isinstance(conditions, str) else conditions):
            column, sign, test = _parsed(text)
            groups.setdefault((column, -1 if sign in ("=", "==", "~") else k), []).append(test)
        whole = reduce(operator.and_, (reduce(operator.or_, tests) for tests in groups.values()), pc.scalar(True))
        return cls(tuple(conditions), tuple(dict.fromkeys(column for column, _ in groups)), whole)

    def on(self, *columns: str) -> "Where":
        return Where.of([text for text in self.conditions if _parsed(text)[0] in columns])

    def without(self, *columns: str) -> "Where":
        return self.on(*(column for column in self.columns if column not in columns))

    @property
    def unmet(self) -> pc.Expression:
        return ~self.expression | self.expression.is_null()

    def __call__(self, table: pa.Table) -> pa.Table:
        return table.filter(self.expression) if self.conditions else table


def _parsed(text: str) -> tuple[str, str, pc.Expression]:
    if not (match := _CONDITION.fullmatch(text)) or re.search(r"[\ud800-\udfff]", text):
        raise InputError(f"--where {text}: give a column, one of = != < <= > >= ~, and a value, as in 'stretch<1.2'.")
    column, sign, given = match.groups()
    if column not in SCHEMA.names:
        near = "".join(f" Did you mean {name}?" for name in difflib.get_close_matches(column, SCHEMA.names, 1))
        raise InputError(f"--where {text}: there is no column {column}.{near} There are {', '.join(SCHEMA.names)}.")
    field, kind = pc.field(column), SCHEMA.field(column).type
    quoted = len(given) > 1 and given[0] == given[-1] and given[0] in "'\""
    if given == "null" and sign in ("=", "==", "!="):
        return column, sign, field.is_valid() if sign == "!=" else field.is_null()
    given = given[1:-1] if quoted else given
    if sign == "~":
        pattern = re.sub(r"([%_\\])", r"\\\1", given).replace("*", "%").replace("?", "_")
        return column, sign, pc.match_like(field.cast(pa.string()), pattern)
    value = _value(given, kind, f"--where {text}: {column}")
    if sign in _ORDERS:
        return column, sign, _ORDERS[sign](field, value)
    return column, sign, (field != value) | field.is_null() if sign == "!=" else field == value


def _value(given: str, kind: pa.DataType, named: str) -> pa.Scalar:
    try:
        if pa.types.is_string(kind):
            wanted = "text"
            return pa.scalar(given, kind)
        if pa.types.is_boolean(kind):
            wanted = "true or false"
            return pa.scalar(_TRUTHS[given.lower()])
        wanted = "a time, such as 2026-03-01" if pa.types.is_timestamp(kind) else "a number"
        value = pd.Timestamp(given, tz="UTC") if pa.types.is_timestamp(kind) else float(given)
        if pd.isna(value):
            raise ValueError(given)
        return pa.scalar(value, kind if pa.types.is_timestamp(kind) else pa.float64())
    except (KeyError, ValueError, OverflowError):
        raise InputError(f"{named} holds {wanted}, and {given!r} is not that.") from None
