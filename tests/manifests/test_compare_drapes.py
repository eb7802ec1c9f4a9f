"""Folds are no fault, and nor are a source's own crossings. Lost area and new crossings are."""

import pytest

from manifests.compare import LIMITS, compare, compare_runs
from manifests.history import summarise
from manifests.schema import to_table
from manifests.snapshot import Snapshot
from manifests.storage import Place
from manifests.tables import write_snapshot
from pipeline.report.figures import in_units
from pipeline.report.ranking import badness
from tests.support import made_row

EARLIER = {"cloth": "draped", "stretch": 1.05, "squash": 0.9}
DRAPED = EARLIER | {"area_ratio": 0.97, "wrinkling": 7.0}
OWN = {"self_intersection_ratio": 0.02, "source_self_intersection_ratio": 0.03}


def causes(before, after):
    return [cause.split(" from ")[0] for cause in compare([made_row(**before)], [made_row(**after)]).verdicts[0].causes]


def snapshot(folder, *rows):
    write_snapshot(Place(str(folder)) / "manifest.parquet", [to_table(rows)])
    return Snapshot(Place(str(folder)))


@pytest.mark.parametrize(
    ("before", "change", "expected"),
    [
        (DRAPED, {"wrinkling": 40.0, "area_ratio": 1.02, "squash": 0.99}, []),
        (DRAPED, {"area_ratio": 0.93}, ["area_ratio fell"]),
        (DRAPED, {"area_ratio": 1.07}, ["area_ratio rose"]),
        (DRAPED, {"wrinkle_error": 2.0}, ["wrinkle_error rose"]),  # its rest fit is worse
        (EARLIER, {"wrinkle_error": 2.0, "shear_error": 2.0, "fit_error": 0.01, "cycle_error": 0.01}, []),
        (EARLIER, {"squash": 0.8}, ["squash fell"]),
        (EARLIER, {"stretch": 1.2}, ["stretch rose"]),
        (DRAPED, {"slip": 0.02}, ["slip rose"]),
        (DRAPED | {"sunk_ratio": 0.0}, {"sunk_ratio": 0.1}, ["sunk_ratio rose"]),
    ],
)
def test_a_drape_regresses_by_its_strain_and_not_by_its_folds(before, change, expected):
    assert causes(before, DRAPED | change) == expected


@pytest.mark.parametrize("before", [OWN, OWN | {"new_intersection_ratio": 0.0}])
def test_only_new_crossings_regress(before):
    assert not causes(before, OWN | {"self_intersection_ratio": 0.04, "new_intersection_ratio": 0.0})
    assert causes(before, OWN | {"new_intersection_ratio": 0.01}) == ["new_intersection_ratio rose"]


@pytest.mark.parametrize("before", [EARLIER, DRAPED])
def test_new_folds_have_some_room_to_move_the_mesh(before, tmp_path):
    def regressed(distance, **change):
        with (
            snapshot(tmp_path / "a", made_row(**before)) as a,
            snapshot(tmp_path / "b", made_row(**DRAPED | change)) as b,
        ):
            return compare_runs(a, b, LIMITS, lambda *_: distance).regressed

    folded = {"wrinkling": 20.0, "squash": 0.98}
    assert [regressed(0.008), regressed(0.008, **folded), regressed(0.03, **folded)] == [True, False, True]


def test_history_and_pages_have_the_figures(tmp_path):
    with snapshot(tmp_path, made_row(**DRAPED, new_intersection_ratio=0.5, sunk_ratio=0.25), made_row("h")) as run:
        night = summarise(run)
    names = "area_ratio", "wrinkling", "new_intersection_ratio", "sunk_ratio"
    assert [night[name] for name in names] == [0.97, 7, 0.5, 0.25]
    assert in_units("area_ratio fell from 1.004 to 0.8374") == "area_ratio fell from 1× to 0.837×"


def test_rows_rank_by_lost_area_and_not_by_folds():
    changes = [{}, {"wrinkling": 40.0}, {"area_ratio": 0.85}, {"area_ratio": None, "wrinkle_error": 9.0}]
    plain, folded, shrunk, earlier = badness(to_table([made_row(**DRAPED | c) for c in changes]).to_pandas())
    assert earlier <= plain == folded < shrunk
