import re
from importlib import import_module

from lobofit import Metrics
from pipeline.config.schema import Limits
from tests.support import ROOT

ORDER = ["config", "planning", "worker", "execution", "datasets", "report", "cli"]


def test_imports_go_one_way():
    for place, package in enumerate(ORDER):
        paths = list((ROOT / "pipeline" / package).rglob("*.py"))
        assert paths, package
        for path in paths:
            assert not set(ORDER[place + 1 :]) & set(re.findall(r"from pipeline\.(\w+)", path.read_text())), path


def test_modules_are_still_where_earlier_releases_had_them():
    assert import_module("pipeline.run").run is import_module("pipeline.execution.run").run
    assert import_module("pipeline.work.reading").avatar is import_module("pipeline.planning.reading").avatar


def test_a_result_is_judged_through_the_first_release_s_function():
    past_limits = import_module("pipeline.work.verdict").past_limits
    crossed = Metrics(0.5, 0, 0, 0, 0, 0, None, None, 1)
    assert past_limits(crossed, Limits()) == ["self_intersection_ratio is 0.5, over the limit of 0"]
    assert past_limits(crossed, Limits(self_intersection_ratio=0.5), depth=1) == []
    assert len(past_limits(crossed, Limits(reject_flagged_poses=True), depth=1)) == 2
