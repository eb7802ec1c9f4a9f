from manifests.schema import to_table
from pipeline.report.figures import causes, in_units
from pipeline.report.ranking import chosen, worst_first
from tests.support import made_row


def ranked(rows):
    return worst_first(to_table(rows).to_pandas())


def test_a_row_is_not_ranked_by_what_its_source_had():
    rows = [
        made_row("sprint", flicker=0.08, source_flicker=0.08),
        made_row("inherited", flicker=None, self_intersection_ratio=0.2, source_self_intersection_ratio=0.2),
        made_row("jitter", flicker=0.004, source_flicker=0.001),
        made_row("wrinkled", flicker=None, wrinkle_error=1.5),
    ]
    assert ranked(rows).garment.tolist() == ["jitter", "wrinkled", "inherited", "sprint"]


def test_neither_a_long_sequence_nor_one_bad_file_takes_every_place():
    rows = [made_row("clip", frame=k, status="rejected", wrinkle_error=9.0) for k in range(50)]
    rows += [made_row(f"g{k}", status="failed", reason="unreadable") for k in range(50)]
    rows += [made_row("still", status="rejected"), made_row("other", status="failed", reason="too large")]
    table = ranked(rows)
    assert table.garment[chosen(table, {"rejected": 2, "failed": 2})].tolist() == ["clip", "still", "g0", "other"]


def test_reasons_are_shown_in_the_pages_units_and_counted_by_limit():
    reason = "crossing_ratio is 1.5e-05, over the limit of 0; standoff is 0.0712, over the limit of 0.05"
    assert (
        in_units(reason)
        == "crossing_ratio is 0.0015%, over the limit of 0%; standoff is 71.2 mm, over the limit of 50 mm"
    )
    assert causes(reason) == ["crossing_ratio is over the limit of 0%", "standoff is over the limit of 50 mm"]
    assert in_units("fit_error rose from 0.0003 to 1.25") == "fit_error rose from 0.3 mm to 1,250 mm"
