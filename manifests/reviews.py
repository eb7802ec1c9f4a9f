"""People's verdicts on rows. They are kept apart from the rows, so no resume loses one, and join them in a snapshot."""

import json
import re
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import pyarrow as pa
import pyarrow.compute as pc

from manifests.schema import FAILED, REJECTED, ManifestError, Row, with_columns
from manifests.storage import Place

COLUMNS = ("id", "mesh", "mesh_hash", "status", "reason", "judged", "judged_reason", "review", "review_reason")
_NAME = re.compile(r"\d+-[0-9a-f]+\.json")


@dataclass(frozen=True)
class Review:
    id: str
    mesh: str  # it holds only for this one
    verdict: str  # accepted or rejected
    why: str | None = None

    @classmethod
    def of(cls, row: Row, verdict: str, why: str | None) -> "Review":
        return cls(row["id"], _mesh(row), verdict, why)


def _mesh(row: Row) -> str:
    """The first release had no hash, but gave each result another file name."""
    return row["mesh_hash"] or row["mesh"]


def files(run: Place) -> list[Place]:
    """Oldest first."""
    return [run / "reviews" / name for name, _ in (run / "reviews").entries() if _NAME.fullmatch(name)]


def record(run: Place, reviews: Sequence[Review]) -> None:
    number = max((int(place.name.partition("-")[0]) for place in files(run)), default=0) + 1
    place = run / f"reviews/{number:07d}-{uuid.uuid4().hex[:8]}.json"
    place.write(json.dumps([asdict(review) for review in reviews], indent=1).encode())


def read(run: Place) -> dict[str, Review]:
    """The latest for each id."""
    found: dict[str, Review] = {}
    for place in files(run):
        try:
            found |= {entry["id"]: Review(**entry) for entry in json.loads(place.read())}
        except (ValueError, TypeError, KeyError) as error:
            raise ManifestError(f"{place}: it is damaged ({error}). Mend it, or move it away.") from None
    return found


def applied(table: pa.Table, reviews: Mapping[str, Review]) -> pa.Table:
    """`status` and `reason` become the reviewer's, and those that the limits gave stay in `judged`. See COLUMNS."""
    table = with_columns(table, judged=table["status"], judged_reason=table["reason"])
    if not pc.any(pc.is_in(table["id"], pa.array([*reviews], pa.string()))).as_py():
        return table
    changed = ["status", "reason", "review", "review_reason"]
    rows = table.select(["id", "mesh", "mesh_hash", *changed]).to_pylist()
    for row in rows:
        if (review := reviews.get(row["id"])) and review.mesh == _mesh(row) and row["status"] != FAILED:
            reason = ": ".join(filter(None, ["rejected in review", review.why])) if review.verdict == REJECTED else None
            row.update(status=review.verdict, reason=reason, review=review.verdict, review_reason=review.why)
    return with_columns(table, **{name: [row[name] for row in rows] for name in changed})


def taken_out(table: pa.Table) -> tuple[pa.Table, list[Review]]:
    """A snapshot's rows as they were before `applied`, and their reviews."""
    reviewed, nothing = table["review"].is_valid(), [None] * len(table)
    found = [Review.of(row, row["review"], row["review_reason"]) for row in table.filter(reviewed).to_pylist()]
    status = pc.if_else(reviewed, table["judged"], table["status"])
    reason = pc.if_else(reviewed, table["judged_reason"], table["reason"])
    return with_columns(table, status=status, reason=reason, review=nothing, review_reason=nothing), found
