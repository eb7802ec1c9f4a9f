"""Where a frame jolts. That is known only after its picture is drawn, so the page says it, and marks it in 3D."""

import json
from collections.abc import Iterable
from functools import cache

from lobofit.errors import InputError
from lobofit.preview.marks import Kind
from manifests.layout import pops_path
from manifests.schema import Row
from manifests.storage import Place
from pipeline.stored import stored_bytes

POP = "pop"
KIND = Kind("round the vertex that jolts most", (0, 225, 70))


def pop_vertices(run: Place, rows: Iterable[Row]) -> dict[str, int]:
    """By id, the vertex that jolts most in each row that is past the limit, where its run has kept that."""

    @cache
    def by_frame(sequence: str) -> dict[str, int]:
        try:
            return dict(json.loads(stored_bytes(run / pops_path(sequence))))
        except (InputError, ValueError, TypeError):
            return {}

    past = (row for row in rows if row["sequence"] and POP in (row["past_limits"] or "").split())
    found = {row["id"]: by_frame(row["sequence"]).get(str(row["frame"])) for row in past}
    return {name: vertex for name, vertex in found.items() if vertex is not None}
