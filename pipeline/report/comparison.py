"""A comparison for the terminal, for CI, for a pull request, and as a page."""

from typing import Any
from xml.etree import ElementTree

from manifests import sequences
from manifests.compare import NEW, NOT_COMPARABLE, REGRESSED, SAME, Comparison, Verdict
from manifests.schema import ACCEPTED, FAILED, Row
from manifests.snapshot import Snapshot
from pipeline.markdown import markdown_table, markdown_text, printable
from pipeline.report import page as pages
from pipeline.report.differences import Differences
from pipeline.report.figures import in_units

_MOST_PRINTED, _MOST_IN_PAGE, _MOST_PICTURED = 200, 10_000, 200
_MOST_CHANGES_PRINTED = 50
_NOTABLE = (REGRESSED, NOT_COMPARABLE, NEW)


def verdict(result: Comparison) -> str:
    if result.regressed:
        return "regression"
    return "no regression" if result.compared else "nothing could be compared"


def _headline(result: Comparison) -> str:
    counts = (f"{count:,} {kind}" for kind in (REGRESSED, NOT_COMPARABLE, NEW, SAME) if (count := result.count(kind)))
    slower = "the runtime regressed; " * (result.runtime.kind == REGRESSED)
    return f"{verdict(result).capitalize()}: {slower}{', '.join(counts) or 'no rows'}{_sequences(result)}"


def _sequences(result: Comparison) -> str:
    """A baseline of an earlier release has no verdicts on them."""
    before, after = result.sequence_statuses
    earlier = f" ({before.count(ACCEPTED):,} of {len(before):,} in the baseline)" if before else ""
    return f". Sequences: {sequences.summary(after)}{earlier}" if before or after else ""


def _runtime(result: Comparison) -> str:
    return f"runtime: {result.runtime.kind}: {result.runtime.causes[0]}"


def _notable(result: Comparison, most: int) -> tuple[list[Verdict], list[str]]:
    """The sequences and then the worst rows that need a look, and lines that say so if those are not all."""
    broken = result.broken_sequences
    listed = [found for found in result.verdicts if found.kind != SAME][:most]
    every = sum(map(result.count, _NOTABLE))
    cut = f"Only the worst {len(listed):,} of the {every:,} rows that are regressed, not comparable or new are listed."
    more = f"Only {most:,} of the {len(broken):,} sequences that regressed are listed."
    return [*broken[:most], *listed], [more] * (len(broken) > most) + [cut] * (len(listed) < every)


def _about(changes: Differences, most: int) -> list[str]:
    """What is to be said after the first `most` differences."""
    more = len(changes.found) - most
    return [f"And {more:,} more differences."] * (more > 0) + changes.notes


def changed(changes: Differences, most: int = _MOST_CHANGES_PRINTED) -> list[str]:
    lines = [*(f"changed: {difference}" for difference in changes.found[:most]), *_about(changes, most)]
    return [*map(printable, lines)]


def text(result: Comparison, changes: Differences) -> str:
    listed, cut = _notable(result, _MOST_PRINTED)
    lines = [printable(f"{found.kind}: {found.label}: {'; '.join(found.causes)}") for found in listed]
    return "\n".join([*lines, *cut, *changed(changes), _runtime(result), _headline(result)])


def markdown(result: Comparison, changes: Differences) -> str:
    listed, cut = _notable(result, _MOST_PRINTED)
    rows = [(found.label, found.kind, "; ".join(map(in_units, found.causes))) for found in listed]
    table = [markdown_table(["Row", "Verdict", "Why"], rows)] if rows else []
    found = changes.found[:_MOST_CHANGES_PRINTED]
    made = [markdown_table(["Changed", "Baseline", "This run"], found)] if found else []
    made += map(markdown_text, _about(changes, _MOST_CHANGES_PRINTED))
    return "\n\n".join([f"## {_headline(result)}", _runtime(result).capitalize(), *made, *cut, *table]) + "\n"


def junit(result: Comparison, changes: Differences) -> str:
    cases = [(found.label, found) for found in (*result.broken_sequences, *result.verdicts)]
    cases.append(("runtime", result.runtime))
    for kind, count in ((kind, count) for kind, count in result.unlisted.items() if count):
        cases.append((f"{count:,} more rows: {kind}", Verdict(kind, None, None, (f"{count:,} rows are not listed",))))
    tags = {REGRESSED: "failure", NOT_COMPARABLE: "skipped", NEW: "skipped"}
    failures, skipped = (str(sum(tags.get(found.kind) == tag for _, found in cases)) for tag in ("failure", "skipped"))
    suite = ElementTree.Element(
        "testsuite", name="lobofit", tests=str(len(cases)), failures=failures, skipped=skipped, errors="0"
    )
    for name, found in cases:
        case = ElementTree.SubElement(suite, "testcase", classname="lobofit.compare", name=printable(name))
        if found.kind in tags:
            ElementTree.SubElement(
                case, tags[found.kind], message=printable(f"{found.kind}: {'; '.join(found.causes)}")
            )
    ElementTree.SubElement(suite, "system-out").text = "\n".join(changed(changes))
    return ElementTree.tostring(suite, "unicode", xml_declaration=True)


def page(result: Comparison, changes: Differences, baseline: Snapshot, run: Snapshot) -> str:
    (listed, cuts), rows, pictured = _notable(result, _MOST_IN_PAGE), [], 0
    for found in listed:
        sides = [(baseline.folder, found.before), (run.folder, found.after)]
        row: dict[str, Any] = {"id": (found.after or found.before or {}).get("id"), "label": found.label}
        row |= {"kind": found.kind, "causes": [in_units(cause) for cause in found.causes]}
        paths = [side and side["preview"] for _, side in sides]
        pictured += any(paths)
        if any(paths) and pictured <= _MOST_PICTURED:
            row["pictures"] = [side and pages.embedded(folder, side["preview"]) for folder, side in sides]
            row["absent"] = [_why_no_picture(side) for _, side in sides]
        rows.append(row | {"paths": paths if any(paths) else None})
    if pictured > _MOST_PICTURED:
        cuts.append(f"The page holds the pictures of the worst {_MOST_PICTURED} of {pictured:,} rows that have any.")
    data = {
        "baseline": baseline.address,
        "baselineRun": changes.baseline_run,
        "run": run.address,
        "headline": _headline(result),
        "runtime": _runtime(result).capitalize() + ".",
        "changes": changes.found[:_MOST_IN_PAGE],
        "notes": _about(changes, _MOST_IN_PAGE),
        "cuts": cuts,
        "rows": rows,
    }
    return pages.page("comparison", data)


def _why_no_picture(row: Row | None) -> str:
    if row is None:
        return "It has no such row."
    return "The row failed, and has no picture." if row["status"] == FAILED else "Its picture was not kept."
