"""An explicit list of triples, from CSV or Parquet."""

import csv
import io
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pyarrow.parquet as pq

from lobofit.errors import InputError, reading
from manifests.storage import Place
from pipeline.config.text import decoded

if TYPE_CHECKING:
    from pipeline.planning.plan import Plan


def records(place: Place) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's number, and its cells as text under lower-case headings."""
    if (raw := place.read()).startswith(b"PAR1"):
        rows = (row for batch in pq.ParquetFile(io.BytesIO(raw)).iter_batches() for row in batch.to_pylist())
        for number, row in enumerate(rows, 1):
            yield number, {key.lower(): "" if value is None else str(value) for key, value in row.items()}
        return
    lines = decoded(raw).rstrip("\x1a").splitlines()
    for start, line in enumerate(lines):  # a spreadsheet may put a title above the headings
        for delimiter in ",;\t|":
            headings = [
                cell.strip().lower()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
            if {"garment", "avatar"} <= set(headings):
                reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
                for cells in reader:
                    if any(cell.strip() for cell in cells) and not (len(cells) == 1 and cells[0].startswith("#")):
                        yield start + 1 + reader.line_num, dict(zip(headings, map(str.strip, cells), strict=False))
                return
    raise InputError("it has no row of headings with garment and avatar. The others, pose and frame, are optional.")


def listed_triples(plan: "Plan") -> dict[str, list[int]]:
    """For each garment, the ordinals that are listed. A blank pose or frame stands for all of them."""
    avatars, listed = {avatar.name: k for k, avatar in enumerate(plan.avatars)}, dict[str, list[int]]()
    garments = {garment.name: k for k, garment in enumerate(plan.garments)}
    moments: dict[tuple[str, str], list[int]] = {}
    for k, (pose, frame) in enumerate(plan.moments):
        name = pose.name if pose else "rest"
        for key in [(name, str(frame)), (name, ""), ("", str(frame)), ("", "")]:
            moments.setdefault(key, []).append(k)
    with reading(str(plan.config.triples)):
        for number, row in records(Place(str(plan.config.triples))):
            for column, known in [("garment", garments), ("avatar", avatars)]:
                if row.get(column) not in known:
                    raise InputError(f"row {number}: the config has no {column} named {row.get(column, '')!r}.")
            garment, avatar = row["garment"], avatars[row["avatar"]]
            key = row.get("pose", ""), row.get("frame", "").removesuffix(".0")
            if garment in plan.frames:
                listed.setdefault(garment, []).append(avatar)
            elif key in moments:
                listed.setdefault(garment, []).extend(avatar * len(plan.moments) + k for k in moments[key])
            else:
                raise InputError(f"row {number}: the config's poses select no pose {key[0]!r} with frame {key[1]!r}.")
        if not listed:
            raise InputError("it lists no triples.")
    return listed
