import base64
import zlib
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from lobofit.preview.marks import KINDS, marks_of, worst_cluster
from lobofit.preview.pictures import dressed
from manifests import store
from manifests.storage import Place
from pipeline.report.models import views
from pipeline.report.viewer import library
from tests.support import grid, manifest

PLACES = [((0.1, 0.1, 0), 0.02), ((0.7, 0.4, 0), 0.05), ((0.3, 0.8, 0), 0.1)]  # centres and radii


def pixels_of(picture, kind):
    """Shading changes a colour's brightness, but not its hue."""
    colours, mark = np.array(picture, float).reshape(-1, 3), np.array(KINDS[kind].colour)
    return int((colours @ mark > 0.998 * np.linalg.norm(colours, axis=1) * np.linalg.norm(mark)).sum())


def crossing_faces(view):
    steps = zlib.decompress(base64.b64decode(dict(view["marks"])["crossing"]))
    return set(np.frombuffer(steps, "<i4").cumsum())


def test_the_worst_place_is_the_densest_cluster_of_the_gravest_kind():
    vertices, faces = grid(41)
    near = [np.flatnonzero(np.linalg.norm(vertices[faces].mean(1) - at, axis=1) < r) for at, r in PLACES]
    spot = worst_cluster(vertices, faces, {"standoff": np.concatenate(near[:2]), "crossing": near[2]}, 1.7)
    assert np.allclose(spot.centre, PLACES[1][0], atol=0.02) and 0.05 < spot.radius < 0.1


@pytest.mark.parametrize("kind", ["standoff", "swallowed", "seam_gap"])
def test_a_fault_is_marked_and_magnified_only_when_past_its_limit(fitted_skirt, skirt, stout, kind):
    behind = fitted_skirt.vertices[:, 2].argmin(keepdims=True)
    result = replace(fitted_skirt, faults={kind: behind}, crossed=np.array([0]))
    assert list(marks_of(result, skirt.faces)) == ["crossing"]
    marks = marks_of(result, skirt.faces, [kind])
    assert list(marks) == [kind, "crossing"] and (skirt.faces[marks[kind]] == behind).any(1).all()
    picture = dressed(stout, [(result.vertices, skirt.faces, marks)], 200)
    figures, close_up = (
        picture.crop((a, 0, b, 140)) for a, b in [(0, picture.width - 200), (picture.width - 200, picture.width)]
    )
    assert pixels_of(close_up, kind) > max(20 * pixels_of(figures, kind), 500)


def test_a_row_its_picture_and_its_3d_view_agree_about_crossings(runs):
    for out in (runs / "baseline", runs / "out"):
        solved = manifest(out).query("status != 'failed'")
        assert len(solved)
        for row in solved.itertuples():
            crosses = row.new_intersection_ratio + row.crossing_ratio > 0
            assert (pixels_of(Image.open(out / row.preview), "crossing") > 0) == crosses
    rows = [row for row in store.read(Place(str(out))).sort_by("layer").to_pylist() if row["status"] == "rejected"]
    inner, outer = rows
    assert outer["self_intersection_ratio"] > 2 * outer["source_self_intersection_ratio"]
    faces, crossed = np.load(out / outer["source"])["faces"], np.load(out / outer["marks"])["crossing"]
    shares = outer["new_intersection_ratio"], outer["crossing_ratio"]
    assert max(shares) < len(crossed) / len(faces) < sum(shares) + 1e-9
    # An earlier version's run has no marks, so they are found from its meshes, with the source's own among them.
    old = [row | dict.fromkeys(["marks", "rig", "skeleton", "source", "new_intersection_ratio"]) for row in rows]
    (stored, _), (found, _) = (views(Place(str(out)), k, {row["id"]: k for row in k}) for k in (rows, old))
    for row in (inner, outer):
        every, new = (crossing_faces(view[row["id"]]) for view in (found, stored))
        own = (row["self_intersection_ratio"] - row["new_intersection_ratio"]) * len(faces)
        assert new and new <= every and len(every - new) <= round(own)
    only_own = outer | {"marks": None, "new_intersection_ratio": 0.0, "crossing_ratio": 0.0}
    assert not views(Place(str(out)), [only_own], {outer["id"]: rows})[0][outer["id"]]["marks"]


def test_the_viewers_licences_go_with_it():
    assert all(name in library()["licences"] for name in ("Kitware", "Redistribution", "Vue contributors"))
