import pytest

from manifests import reviews, sequences, store
from manifests.compare import compare
from manifests.schema import row_id, to_table
from manifests.storage import Place
from pipeline.report.comparison import junit, text
from pipeline.report.differences import Differences
from tests.support import made_row


def frames(*statuses, avatar="a", **more):
    keys = [dict(garment="g", layer=0, avatar=avatar, pose="walk", frame=k) for k in range(len(statuses))]
    marks = {"sequence_status": "unfinished", "sequence": "whole.pc2", "mesh": "m", "mesh_hash": "h"} | more
    return [made_row(**key, id=row_id(**key), status=own, **marks) for key, own in zip(keys, statuses, strict=True)]


def published(folder, rows, verdicts=()):
    kept = store.Store(out := Place(str(folder)))
    kept.add(rows)
    kept.commit()
    reviews.record(out, verdicts)
    kept.publish()
    return store.read(out).to_pylist()


@pytest.mark.parametrize(
    ("rows", "verdict"),
    [
        (frames("accepted", "accepted"), "accepted"),
        (frames("accepted", "accepted", sequence=None), "unfinished"),
        (frames("accepted", "rejected", sequence=None), "rejected"),
        (frames("rejected", "failed", sequence=None), "failed"),
        (frames("accepted", "rejected", sequence_status=None), "rejected"),  # as an earlier release stored it
    ],
)
def test_a_sequence_has_its_worst_frame_s_verdict(tmp_path, rows, verdict):
    shown = published(tmp_path, [*rows, made_row(), *frames("accepted", avatar="other")])
    assert [row["sequence_status"] for row in shown] == [verdict, verdict, None, "accepted"]
    assert sequences.tallied([to_table(shown)])[sequences.Name("g", "a", "walk")].status == verdict


def test_a_sequence_regresses_by_a_frame_that_its_baseline_lacks(tmp_path):
    before = published(tmp_path / "before", frames("accepted"))
    assert not compare(before, published(tmp_path / "longer", frames("accepted", "accepted"))).regressed
    assert compare(before, published(tmp_path / "cut", frames("accepted", sequence=None))).regressed
    result = compare(before, published(tmp_path / "after", frames("accepted", "rejected", "rejected", reason="why")))
    lines = text(result, Differences([], [], "")).splitlines()
    assert lines[0].endswith("walk, the whole sequence: it was accepted whole, and is now rejected from frame 1: why")
    assert lines[-1].startswith("Regression") and "0 of 1 accepted whole, 1 rejected (1 of 1 in the" in lines[-1]
    assert 'failures="1"' in junit(result, Differences([], [], ""))


def test_a_review_saves_a_sequence_and_stands_for_the_next_night(tmp_path):
    rows = frames("accepted", "rejected", past_limits="pop")
    before = published(tmp_path / "before", rows, [reviews.Review.of(rows[1], "accepted", None)])
    assert {row["sequence_status"] for row in before} == {"accepted"}
    assert not compare(before, published(tmp_path / "after", rows)).regressed
