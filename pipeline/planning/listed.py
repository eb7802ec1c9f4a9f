"""An explicit list of triples, from CSV or Parquet."""

import csv
import io
from collections.abc import Callable, Collection, Iterator, Sequence
from difflib import get_close_matches

import pyarrow.parquet as pq

from lobofit.errors import InputError, parsing
from lobofit.io.files import decode
from manifests.storage import Place

_OPTIONAL = ("pose", "frame")
_NEAR = 0.8  # how alike a heading must be to one of those, to count as that misspelt


def records(place: Place) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's number, and its cells as text under lower-case headings."""
    if (raw := place.read()).startswith(b"PAR1"):
        rows = (row for batch in pq.ParquetFile(io.BytesIO(raw)).iter_batches() for row in batch.to_pylist())
        for number, row in enumerate(rows, 1):
            yield number, {key.strip().lower(): "" if value is None else str(value) for key, value in row.items()}
        return
    lines = decode(raw).rstrip("\x1a").splitlines()
    for start, line in enumerate(lines):  # a spreadsheet may put a title above the headings
        for delimiter in ",;\t|":
            headings = [
                cell.strip().lower()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            ]
            if {"garment", "avatar"} <= set(headings):
                reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
                blank = [""] * len(headings)
                for cells in reader:
                    if any(cell.strip() for cell in cells) and not (len(cells) == 1 and cells[0].startswith("#")):
                        yield (
                            start + 1 + reader.line_num,
                            dict(zip(headings, [*map(str.strip, cells), *blank], strict=False)),
                        )
                return
    raise InputError("it has no row of headings with garment and avatar. The others, pose and frame, are optional.")


def _unused(headings: Collection[str]) -> list[str]:
    """Other columns are harmless, unless one was meant as a column that is absent: the list would then grow."""
    others = [heading for heading in headings if heading and heading not in ("garment", "avatar", *_OPTIONAL)]
    absent = [name for name in _OPTIONAL if name not in headings]
    for heading in others:
        for meant in get_close_matches(heading, absent, 1, _NEAR):
            raise InputError(f"the heading {heading!r} is not known. Did you mean {meant}?")
    taken = " and ".join(absent)
    return [f"the column {heading!r} is not used, and every {taken} is taken" for heading in others if absent]


def listed_triples(
    place: Place,
    moving: Callable[[str], bool | None],
    avatars: Sequence[str],
    moments: Sequence[tuple[str, int]],
    warnings: list[str],
    animated: Collection[int] = (),
) -> dict[str, list[int]]:
    """For each garment, the ordinals that are listed. A blank pose or frame stands for all of them.

    `moving` says whether a garment brings its own motion, and is None if there is no such garment.
    `warnings` is added to. A row for one of the `animated` avatars stands for all of that avatar's own frames.
    """
    ordinals, listed = {name: k for k, name in enumerate(avatars)}, dict[str, list[int]]()
    selected: dict[tuple[str, str], list[int]] = {}
    for k, (name, frame) in enumerate(moments):
        for key in [(name, str(frame)), (name, ""), ("", str(frame)), ("", "")]:
            selected.setdefault(key, []).append(k)
    with parsing(str(place)):
        for number, row in records(place):
            if not listed:
                warnings += [f"{place}: {warning}." for warning in _unused(row)]
            is_moving = moving(row.get("garment", ""))
            for column, known in [("garment", is_moving is not None), ("avatar", row.get("avatar") in ordinals)]:
                if not known:
                    raise InputError(f"row {number}: the config has no {column} named {row.get(column, '')!r}.")
            garment, avatar = row["garment"], ordinals[row["avatar"]]
            key = row.get("pose", ""), row.get("frame", "").removesuffix(".0")
            if is_moving:
                listed.setdefault(garment, []).append(avatar)
            elif avatar in animated:
                listed.setdefault(garment, []).append(avatar * len(moments))
            elif key in selected:
                listed.setdefault(garment, []).extend(avatar * len(moments) + k for k in selected[key])
            else:
                raise InputError(f"row {number}: the config's poses select no pose {key[0]!r} with frame {key[1]!r}.")
        if not listed:
            raise InputError("it lists no triples.")
    return listed
