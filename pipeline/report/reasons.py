"""Rows' reasons, grouped by cause: without the values, limits and file names that differ from row to row."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from heapq import nsmallest
from typing import Any, NamedTuple

import pyarrow as pa

from manifests.schema import ACCEPTED, FAILED, REJECTED
from pipeline.report.figures import causes

COLUMNS = ("status", "reason", "review")
_MOST_LISTED = 20  # of each status
_PAST_LIMIT = re.compile(r"(\w+) is (?:\S+, )?(over|under) the limit of [^:]*(.*)", re.DOTALL)
_PARTICULAR = re.compile(
    r"""(?<![^\s(]) (?:s3:/)?/ [^:\n]*? \.[A-Za-z]\w{1,4} (?=[:,;)\s]|\.\s|\.?$)  # a file's path, which may have spaces
      | (?<![^\s(]) [^\s:(]+ \.[A-Za-z]\w{1,4} (?=:)                              # a file's name
      | (?<!\w) '[^']*' (?!\w)                                                    # a quoted name
      | (?<![\w.]) -?\d+ (?:[.,]\d+)* (?:e[-+]?\d+)? (?!\w)                       # a number
    """,
    re.VERBOSE,
)


class Cause(NamedTuple):
    general: str  # what all of its rows have in common
    where: tuple[str, ...]  # the conditions that choose them, among rows of their status


@dataclass
class _Tally:
    wording: str  # its first row's
    varies: bool = False
    count: int = 0


def causes_of(status: str, reason: str | None, reviewed: bool) -> dict[Cause, str]:
    """Each of a row's causes, with the row's own wording of it."""
    if not reason or status == ACCEPTED:
        return {}
    if status == FAILED:
        return {Cause(_PARTICULAR.sub("…", reason), (f"reason~{_PARTICULAR.sub('*', reason)}",)): reason}
    if reviewed:
        return {Cause("rejected in review", ("review=rejected",)): "rejected in review"}
    return {_limit_cause(wording): wording for wording in causes(reason)}


def _limit_cause(wording: str) -> Cause:
    if match := _PAST_LIMIT.fullmatch(wording):
        figure, side, words = match.groups()
        return Cause(f"{figure} is {side} its limit{words}", (f"reason~*{figure} is *", "review=null"))
    return Cause(wording, (f"reason~*{wording}*", "review=null"))


def commonest(tables: Iterable[pa.Table]) -> dict[str, Any]:
    """The commonest causes of each status, and how many others there are. The tables have COLUMNS."""
    tallies: dict[str, dict[Cause, _Tally]] = {REJECTED: {}, FAILED: {}}
    for table in tables:
        for row in table.group_by(COLUMNS, use_threads=False).aggregate([([], "count_all")]).to_pylist():
            for cause, wording in causes_of(row["status"], row["reason"], bool(row["review"])).items():
                tally = tallies[row["status"]].setdefault(cause, _Tally(wording))
                tally.varies |= wording != tally.wording
                tally.count += row["count_all"]
    lines = [
        _line(status, cause, tally)
        for status, own in tallies.items()
        for cause, tally in nsmallest(_MOST_LISTED, own.items(), key=lambda item: (-item[1].count, item[0]))
    ]
    return {"reasons": lines, "otherReasons": sum(map(len, tallies.values())) - len(lines)}


def _line(status: str, cause: Cause, tally: _Tally) -> dict[str, Any]:
    return {
        "status": status,
        "cause": cause.general,
        "text": cause.general if tally.varies else tally.wording,
        "example": tally.wording if tally.varies and status == FAILED else None,
        "count": tally.count,
        "where": cause.where,
    }
