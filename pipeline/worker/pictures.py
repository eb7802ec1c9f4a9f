"""A row's picture, and the faces that it marks."""

from collections.abc import Collection, Sequence

from lobofit.model.avatar import Avatar
from lobofit.model.garment import Garment
from lobofit.model.result import Result
from lobofit.preview.marks import marks_of
from lobofit.preview.pictures import dressed, png
from manifests.schema import Row
from pipeline.rigs import packed
from pipeline.worker.outputs import Outputs

_HEIGHT, _DRAPED_HEIGHT, _REJECTED_HEIGHT = 320, 480, 560  # pixels: a rejected row is the one that people enlarge


def write_pictures(
    outputs: Outputs,
    stem: str,
    target: Avatar,
    garments: Sequence[Garment],
    results: Sequence[Result],
    past: Collection[str],
    preview: bool = True,
    draped: bool = False,
) -> Row:
    """For the last of `results`, which is past the limits named. It is drawn over the layers under it.

    Only its own faults are marked, so the picture shows what the row counts.
    """
    marks = marks_of(results[-1], garments[len(results) - 1].faces, past)
    paths = {"preview": f"{stem}.png" if preview else None, "marks": f"{stem}.marks.npz" if marks else None}
    if marks:
        outputs.write(f"{stem}.marks.npz", packed(marks))
    if preview:
        layers = [
            (r.vertices, g.faces, marks if r is results[-1] else None) for g, r in zip(garments, results, strict=False)
        ]
        height = _REJECTED_HEIGHT if past else _DRAPED_HEIGHT if draped else _HEIGHT
        outputs.write(f"{stem}.png", png(dressed(target, layers, height, closely=draped)))
    return paths
