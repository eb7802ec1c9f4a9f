"""The pages, in Chromium."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

from manifests.storage import Place
from manifests.store import Store
from pipeline.cli import main
from tests.support import made_row, manifest

OUTFIT = "<b>outfit</b>"


def lobofit(*arguments):
    return main([str(argument) for argument in arguments])


def stored(folder, rows):
    kept = Store(Place(str(folder)))
    kept.add(rows)
    kept.commit()
    kept.publish()
    return folder


def titles(page):
    return page.locator("article h3").evaluate_all("nodes => nodes.map(node => node.firstChild.textContent)")


def tally(page):
    return page.get_by_role("status").text_content()


def test_cells_lead_to_their_rows_and_no_filter_sticks(page, runs):
    page.goto((runs / "out/report.html").as_uri())
    statuses = page.locator("article .status b").all_text_contents()
    assert statuses == ["rejected"] * 2 + ["failed"] * 2 + ["accepted"] * 3 and tally(page) == "All 7 rows."
    assert titles(page)[0] == f"{OUTFIT} layer 1 on round"
    outer = manifest(runs / "out").query("layer == 1 and avatar == 'round'").iloc[0]
    assert (
        f"crossing_ratio is {100 * outer.crossing_ratio:.3g}%" in page.locator("article .status").first.text_content()
    )

    page.get_by_label("Search").fill("no such row")
    page.get_by_label("status", exact=True).select_option("accepted")
    assert tally(page) == "0 of 7 rows."
    page.get_by_title(f"{OUTFIT}, broken: 2 failed").click()
    assert titles(page) == [f"{OUTFIT} layer {k} on broken" for k in (0, 1)]
    cell = page.locator("#by-pose").get_by_title("sway, walk: 3 accepted")
    cell.click()
    assert cell.text_content() == "100%of 3" and sorted(titles(page)) == [
        f"sway on round, walk frame {k}" for k in range(3)
    ]
    page.get_by_text("Play the sequence").first.dblclick()
    page.get_by_role("button", name="Pause").click()
    page.get_by_label("Frame").fill("0")
    seen = []
    for button in ("Step forward", "Step forward", "Step forward", "Step back"):
        page.get_by_role("button", name=button).click()
        seen.append((page.locator(".frame").text_content(), page.locator("canvas").evaluate("c => c.toDataURL()")))
    assert [frame for frame, _ in seen] == [f"frame {k}" for k in (1, 2, 0, 2)] and len(set(seen)) == 3
    assert len({picture for _, picture in seen}) == 3
    page.get_by_role("button", name="Go to this row").click()
    assert titles(page)[0].endswith(page.locator(".frame").text_content())
    sequence = manifest(runs / "out").sequence.dropna().iloc[0]
    assert f"Sequence: {sequence}" in page.locator("article").first.text_content()
    page.locator(".reasons button", has_text="new_intersection_ratio").click()
    assert titles(page) == [f"{OUTFIT} layer 1 on round"]

    small = page.locator("img[alt^=result]")
    small.dblclick()
    assert not page.locator(".magnified").count() and page.evaluate("getSelection().isCollapsed")
    assert page.locator("dialog img").bounding_box()["width"] > small.bounding_box()["width"]
    page.locator("dialog img").click()
    assert page.locator("dialog img").bounding_box()["width"] > 2 * 700
    page.keyboard.press("Escape")
    page.get_by_role("button", name="Reset").click()
    assert tally(page) == "All 7 rows."


def marks_seen(page):
    """(N, 2) the pixels of the 3D view that are red, once it has been drawn."""
    page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 30))")
    box = page.locator(".stage").bounding_box()
    red, green, blue = np.array(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"), int).transpose(
        2, 1, 0
    )
    return np.argwhere((red > 3 * green) & (red > 2.5 * blue)) + np.array([box["x"], box["y"]])


def test_the_3d_view_marks_crossings_between_layers_and_pans_zooms_and_pinches(page, runs):
    page.goto((runs / "out/report.html").as_uri())
    page.get_by_text("View in 3D").first.dblclick()
    page.wait_for_selector(".stage:not([aria-busy])")
    assert page.locator("dialog").count() == 1
    assert page.locator("dialog label").all_text_contents() == ["body", "layer 0", "layer 1", "edges"]
    outer = manifest(runs / "out").query("layer == 1 and avatar == 'round'").iloc[0]
    crossed = len(np.load(runs / "out" / outer.marks)["crossing"])
    assert page.locator(".legend").first.text_content() == f"crosses the body or cloth: {crossed:,} triangles"

    start = marks_seen(page)
    page.mouse.move(400, 300)
    page.mouse.down(button="right")
    page.mouse.move(340, 320)
    page.mouse.up(button="right")
    panned = marks_seen(page)
    assert np.allclose(panned.mean(0) - start.mean(0), [-60, 20], atol=3)

    page.mouse.move(*(pointer := panned[panned[:, 0].argmin()]).tolist())
    page.mouse.wheel(0, -100)
    page.mouse.wheel(0, -100)
    zoomed = marks_seen(page)
    assert abs(zoomed[:, 0].min() - pointer[0]) < 4 and np.ptp(zoomed[:, 0]) > 1.08 * np.ptp(panned[:, 0])

    page.get_by_text("Whole figure").click()
    touch = page.context.new_cdp_session(page)
    for kind, apart in [
        ("touchStart", 80),
        ("touchMove", 100),
        ("touchMove", 110),
        ("touchMove", 120),
        ("touchEnd", 0),
    ]:
        fingers = [{"x": 400 + side * apart, "y": 280, "id": k} for k, side in enumerate((-1, 1)) if apart]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    assert np.ptp(marks_seen(page)[:, 0]) > 1.1 * np.ptp(start[:, 0])

    page.get_by_text("Worst place").click()
    assert len(marks_seen(page)) > 3 * len(start)
    page.get_by_role("checkbox", name="layer 1").uncheck()
    assert not len(marks_seen(page))


def test_a_review_counts_and_shows(page, runs, tmp_path, monkeypatch):
    out, rows = shutil.copytree(runs / "out", tmp_path / "out"), manifest(runs / "out")
    for reader in ("models.stored_mesh", "run.embedded"):
        monkeypatch.setattr(f"pipeline.report.{reader}", lambda *_: pytest.fail("the page had this already"))
    assert lobofit("review", out, rows.query("status == 'rejected'").id.iloc[0], "--accept", "--why", "hidden") == 0
    assert lobofit("review", out, *rows.query("garment == 'sway'").id[:2], "--reject", "--why", "<i>a; b") == 0
    page.goto((out / "report.html").as_uri())
    assert page.get_by_text("View in 3D", exact=True).count() == 5 and not page.locator("#outdated").count()
    assert page.locator("button.tile b").all_text_contents() == ["2", "3", "2"]
    assert page.locator(".reasons tr", has_text="rejected in review").locator("th").text_content() == "2 rejected"
    page.get_by_role("row").filter(has_text="2 of 3 rows rejected").get_by_text("sway on round, walk").click()
    assert page.locator("article").count() == 3 and page.get_by_text("Its sequence is rejected.").count() == 1
    page.get_by_text("Reset", exact=True).click()
    page.get_by_label("review", exact=True).select_option("reviewed")
    first, _, last = page.locator("article").all_text_contents()
    assert "rejected in review: <i>a; b" in first and "By its limits it is accepted" in first
    assert "accepted in review: hidden" in last and "By its limits it is rejected: " in last


def test_a_large_report_says_what_it_holds_and_failures_hide_nothing(page, tmp_path):
    rows = [made_row(f"</script>{k % 50}", f"a{k // 50}", wrinkle_error=k / 1e3) for k in range(5000)]
    for k, row in enumerate(rows[:3010]):
        row |= {"status": "failed", "reason": "unreadable"} if k < 3000 else {"status": "rejected", "reason": "odd"}
    assert lobofit("report", stored(tmp_path, rows)) == 0 and (tmp_path / "report.html").stat().st_size < 1e6
    page.goto((tmp_path / "report.html").as_uri())
    assert titles(page)[:10] == [f"</script>{k} on a60" for k in range(9, -1, -1)] and len(titles(page)) == 50
    assert page.locator("#by-avatar button").count() == 51 * 41 + 1  # and one that lists more avatars
    page.get_by_text("Show 50 more").click()
    assert len(titles(page)) == 100
    page.locator("button.tile.rejected").click()
    assert tally(page) == "10 of 5,000 rows."
    page.locator("button.tile.accepted").click()
    assert "of these 1,990 rows" in tally(page) and "--where 'status=accepted'" in tally(page)
    page.get_by_title("</script>39, a39: 1 failed", exact=True).click()
    assert tally(page) == "1 of 5,000 rows."

    assert lobofit("report", tmp_path, "--where", "avatar=a99") == 0
    page.goto((tmp_path / "report-where.html").as_uri())
    assert tally(page) == "All 50 rows." and "avatar=a99" in page.locator("h1").text_content()
    assert lobofit("report", tmp_path, "--where", "avatar=nobody") == 2


def test_a_run_with_no_rows_has_a_page(page, tmp_path):
    assert lobofit("report", stored(tmp_path, [])) == 0
    page.goto((tmp_path / "report.html").as_uri())
    assert page.get_by_text("It has no rows.").is_visible()


def test_the_comparison_shows_both_sides_and_its_history(page, runs, tmp_path):
    files = ["--html", tmp_path / "c.html", "--history", tmp_path / "history"]
    assert lobofit("compare", runs / "baseline", runs / "out", *files) == 1
    page.goto((tmp_path / "c.html").as_uri())
    assert page.locator("article .status").all_text_contents() == ["regressed"] * 2 + ["not comparable"] * 2
    outer = page.locator("article", has_text=f"{OUTFIT} layer 1 on round")
    assert outer.locator("figcaption").all_text_contents() == ["baseline", "this run"]
    assert "crossing_ratio rose from 0% to " in outer.text_content() and not page.locator(".cut").count()
    outer.locator("img").last.click()
    assert page.locator("dialog img").evaluate("image => image.decode().then(() => image.naturalHeight)") == 560
    after = page.locator("dialog img").bounding_box()
    page.keyboard.press("ArrowLeft")
    assert page.locator("dialog img").evaluate("image => image.decode().then(() => image.naturalHeight)") == 320
    before = page.locator("dialog img").bounding_box()
    assert all(before[key] == after[key] for key in ("x", "y", "height"))
    assert page.locator("dialog [aria-pressed=true]").text_content() == "baseline"
    assert outer.locator("h3 code").text_content() in set(manifest(runs / "out").id)
    changed = page.locator(".ruled tr", has_text=f"garments.{OUTFIT}.settings.fast.coarse_rounds")
    assert changed.locator("td").last.text_content() == "1"
    page.keyboard.press("Escape")
    page.get_by_label("verdict").select_option("not comparable")
    assert len(titles(page)) == 2 and all(title.endswith("on broken") for title in titles(page))

    assert lobofit("history", tmp_path / "history", "--html", tmp_path / "h.html") == 0
    page.goto((tmp_path / "h.html").as_uri())
    assert page.locator(".tile", has_text="wrinkle_error").locator("circle.regressed").count() == 1
    assert f"{runs / 'out'}against" in page.locator(".ruled tr.regressed").text_content()


def test_a_long_comparison_says_where_it_is_cut(page, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pipeline.report.comparison._MOST_IN_PAGE", 250)
    nights = [
        stored(tmp_path / name, [made_row(f"g{k}", wrinkle_error=error, preview=f"{k}.png") for k in range(300)])
        for name, error in [("before", 1.0), ("after", 9.0)]
    ]
    assert lobofit("compare", *nights, "--html", tmp_path / "c.html", "--markdown", tmp_path / "c.md") == 1
    assert (
        "worst 200 of the 300" in capsys.readouterr().out and "worst 200 of the 300" in (tmp_path / "c.md").read_text()
    )
    page.goto((tmp_path / "c.html").as_uri())
    rows, pictures = page.locator(".cut").all_text_contents()
    assert "worst 250 of the 300" in rows and "worst 200 of 250" in pictures
    page.get_by_text("Show all").click()
    assert len(titles(page)) == 250 and "not in this page" in page.locator("article").last.text_content()
