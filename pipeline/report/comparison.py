"""A comparison for the terminal, for CI, for a pull request, and as a page."""

from xml.etree import ElementTree

from manifests.compare import NEW, NOT_COMPARABLE, REGRESSED, SAME, Comparison, Verdict
from manifests.storage import Place
from pipeline.markdown import markdown_table, printable
from pipeline.report import page as pages

_MOST_LISTED, _MOST_PICTURED = 200, 60


def verdict(result: Comparison) -> str:
    if result.regressed:
        return "regression"
    return "no regression" if result.compared else "nothing could be compared"


def _headline(result: Comparison) -> str:
    counts = (
        f"{len(found):,} {kind}" for kind in (REGRESSED, NOT_COMPARABLE, NEW, SAME) if (found := result.of_kind(kind))
    )
    return f"{verdict(result).capitalize()}: {', '.join(counts) or 'no rows'}"


def _runtime(result: Comparison) -> str:
    return f"runtime: {result.runtime.kind}: {result.runtime.causes[0]}"


def _notable(result: Comparison) -> list[Verdict]:
    return [found for found in result.verdicts if found.kind != SAME][:_MOST_LISTED]


def text(result: Comparison) -> str:
    lines = [printable(f"{found.kind}: {found.label}: {'; '.join(found.causes)}") for found in _notable(result)]
    return "\n".join([*lines, _runtime(result), _headline(result)])


def markdown(result: Comparison) -> str:
    rows = [(found.label, found.kind, "; ".join(found.causes)) for found in _notable(result)]
    table = markdown_table(["Row", "Verdict", "Why"], rows) + "\n" if rows else ""
    return f"## {_headline(result)}\n\n{_runtime(result).capitalize()}\n\n{table}"


def junit(result: Comparison) -> str:
    cases = [*((found.label, found) for found in result.verdicts), ("runtime", result.runtime)]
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
    return ElementTree.tostring(suite, "unicode", xml_declaration=True)


def page(result: Comparison, baseline: Place, run: Place) -> str:
    rows = []
    for k, found in enumerate(_notable(result)):
        sides = [(baseline, found.before), (run, found.after)] * (k < _MOST_PICTURED)
        pictures = [row and pages.embedded(folder, row["preview"]) for folder, row in sides]
        rows.append({"label": found.label, "kind": found.kind, "causes": found.causes, "pictures": pictures})
    return pages.page("comparison", {"headline": _headline(result), "runtime": _runtime(result), "rows": rows})
