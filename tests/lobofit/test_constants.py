"""The solver's constants are in tables, each with its origin, unit and meaning."""

import ast

from tests.support import ROOT

ORIGINS = {"tuned", "measured", "published", "derived"}
STAGES = ("prepare", "weighting", "batch", "untangle", "fit", "priors", "cloth", "paper", "metrics")


def parsed(*folders):
    paths = [path for folder in folders for path in (ROOT / "lobofit" / folder).glob("*.py")]
    assert len(paths) > len(folders)
    return {path: ast.parse(path.read_text()) for path in paths}


def entries():
    for tree in parsed("constants", "priors").values():
        for table in (node for node in tree.body if isinstance(node, ast.ClassDef)):
            yield from ((table.name, line) for line in table.body if isinstance(line, ast.Assign))


def test_every_entry_has_an_origin_a_unit_and_a_meaning():
    assert len([*entries()]) > 100
    for table, line in entries():
        assert isinstance(line.value, ast.Call) and line.value.func.id in ORIGINS, (table, ast.unparse(line))
        assert all(text.value for text in line.value.args[1:])


def test_every_entry_is_used():
    text = "".join(path.read_text() for path in (ROOT / "lobofit").rglob("*.py"))
    for table, line in entries():
        name = line.targets[0].id
        assert f"{table}.{name}" in text or f"self.{name}" in text, (table, name)


def test_no_stage_keeps_a_bare_real_number_of_its_own():
    for path, tree in parsed(*STAGES).items():
        for line in (node for node in tree.body if isinstance(node, ast.Assign)):
            values = line.value.elts if isinstance(line.value, ast.Tuple) else [line.value]
            assert not any(isinstance(getattr(value, "value", None), float) for value in values), (path, line.lineno)
