"""Judging a run that has more garments, causes and rows than a screen or a page holds."""

import shlex

import pytest

from manifests.schema import to_table
from manifests.storage import Place
from pipeline.report import reasons
from pipeline.report.page import data_of
from pipeline.where import Where
from tests.pipeline.report.test_pages import stored, tally
from tests.support import command, made_row

LONG = "outfits/it's a $(very) long name for a knitted cardigan+a pair of wide corduroy trousers"


def rejected(garment, avatar="a", reason="stretch is 1.5, over the limit of 1.4"):
    return made_row(garment, avatar, status="rejected", reason=reason, mesh="m.obj")


def follow(text):
    """Run a command that a page suggests."""
    program, *words = shlex.split(text)
    assert program == "lobofit" and command(*words) == 0


def test_a_cause_is_one_line_whatever_its_rows_limits_files_and_numbers():
    crossed = "self_intersection_ratio is {}, over the limit of 0.{}; standoff is 0.07, over the limit of 0.05"
    unworn = "/my files/top {0}.obj: it does not sit on s3://b/m{0}.glb: {0}% of it is inside 'Body{0}'."
    rows = [rejected(f"r{k}", reason=crossed.format(0.9 if k else "nan", k)) for k in range(30)]
    rows += [made_row(f"f{k}", status="failed", reason=unworn.format(k)) for k in range(25)]
    rows += [made_row("odd", status="failed", reason="a_b.glb: it is 100% damaged")]
    rows += [rejected("seen", reason="rejected in review: standoff is odd") | {"review": "rejected"}]
    table = to_table(rows)
    lines = reasons.commonest([table])["reasons"]
    assert [(line["count"], line["text"]) for line in lines] == [
        (30, "self_intersection_ratio is over its limit"),
        (30, "standoff is over the limit of 50 mm"),
        (1, "rejected in review"),
        (25, "…: it does not sit on …: …% of it is inside …."),
        (1, "a_b.glb: it is 100% damaged"),
    ]
    for line in lines:
        assert len(Where.of([f"status={line['status']}", *line["where"]])(table)) == line["count"]


def test_every_garment_is_listed_whole_and_filters_outlast_a_reload(page, tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline.report.yields._MOST_CELLS", 50)
    never = [LONG, *(f"outfits/top{k}+skirt" for k in range(45))]
    rows = [*map(rejected, never), *(made_row(f"outfits/top{k}+jeans") for k in range(20))]
    assert command("report", stored(tmp_path, rows)) == 0
    page.set_viewport_size({"width": 1400, "height": 600})
    page.goto((tmp_path / "report.html").as_uri())
    names = page.locator("#by-avatar tr + tr th div")
    assert names.count() == 67 and "Only the first 50 garments" in page.locator("#by-avatar").text_content()
    assert names.evaluate_all("nodes => nodes.every(node => node.scrollWidth <= node.clientWidth)")
    page.get_by_label("Yield of garments").select_option("never accepted")
    assert names.all_text_contents() == ["all", *sorted(never)]

    page.get_by_label("Filter garments").fill("N+A PAIR")
    page.get_by_title(f"{LONG}, a: 1 rejected").click()
    page.get_by_label("Order").select_option("name")
    page.reload()
    assert names.all_text_contents() == ["all", LONG] and tally(page) == "1 of 66 rows."
    assert page.get_by_label("Order").input_value() == "name"

    follow(page.locator("article .command", has_text="--accept").text_content())
    page.reload()
    assert page.locator("article .status").text_content() == "accepted in review"
    assert page.locator("time").count() == 1 and f"relative to {tmp_path}." in page.locator("main").text_content()


@pytest.mark.parametrize("name", [LONG, "null", "'quoted'"])
def test_a_cut_page_s_command_gives_just_the_rows_of_its_filter(page, tmp_path, monkeypatch, name):
    monkeypatch.setattr("pipeline.report.run._HELD", {"rejected": 1})
    monkeypatch.setattr("pipeline.report.run._PICTURED", {})
    monkeypatch.setattr("pipeline.report.yields._NAMES_WITH_CELL_ROWS", 0)
    other = "squash is 0.1, under the limit of 0.5"
    rows = [rejected(garment, f"a{k}") for garment in (name, "g") for k in range(3)]
    run = stored(tmp_path / "a run", [*rows, rejected(name, "b", other), rejected("h")])
    assert command("report", run, "--where", "garment=g", "--where", f"garment='{name}'") == 0
    monkeypatch.undo()
    partial = run / "report-where.html"
    page.goto(partial.as_uri())
    page.locator(".reasons button", has_text="stretch").click()
    page.get_by_label("garment", exact=True).select_option(name)
    follow(page.get_by_role("status").locator(".command").text_content())
    assert [row[1] for row in data_of(Place(str(partial)))["rows"]] == [name] * 3


def test_a_review_renews_a_partial_page_or_marks_it(tmp_path):
    rows = [rejected("g"), rejected("h"), made_row("i")]
    assert command("report", stored(tmp_path, rows), "--where", "status=rejected") == 0
    partial = tmp_path / "report-where.html"
    assert command("review", tmp_path, rows[0]["id"], "--accept") == 0
    assert data_of(Place(str(partial)))["counts"]["rejected"] == 1 and "out of date" not in partial.read_text()
    assert command("review", tmp_path, rows[1]["id"], "--accept") == 0
    assert partial.read_text().count("out of date: a review") == 1 and not (tmp_path / "report.html").exists()


def test_a_run_marks_the_pages_that_it_does_not_write_again(small, no_solving):
    out, config = small / "out", small / "config.yaml"

    def marks():
        return [(out / name).read_text().count("out of date: a run") for name in ("report.html", "report-where.html")]

    assert command("run", config) == command("report", out) == command("report", out, "--where", "layer=0") == 0
    assert command("run", config) == 0 and marks() == [0, 0]
    assert command("run", config, "garments.skirt.avatars=[round]") == 0 and marks() == [1, 1]
    assert command("run", config, "limits.stretch=9", "report=true") == 0 and marks() == [0, 1]
