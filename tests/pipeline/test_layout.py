import re
from importlib import import_module

from tests.support import ROOT

ORDER = ["config", "planning", "worker", "execution", "datasets", "report", "cli"]


def test_imports_go_one_way():
    for place, package in enumerate(ORDER):
        for path in (ROOT / "pipeline" / package).glob("*.py"):
            assert not set(ORDER[place + 1 :]) & set(re.findall(r"from pipeline\.(\w+)", path.read_text())), path


def test_modules_are_still_where_earlier_releases_had_them():
    assert import_module("pipeline.run").run is import_module("pipeline.execution.run").run
    assert import_module("pipeline.work.reading").avatar is import_module("pipeline.planning.reading").avatar
