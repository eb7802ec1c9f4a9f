import re
import subprocess
import sys
from importlib import import_module

import lobofit
from lobofit.moved import MOVED
from tests.support import ROOT

ORDER = [
    "backend",
    "constants",
    "model",
    "mesh",
    "rig",
    "collision",
    "energy",
    "optim",
    "prepare",
    "weighting",
    "batch",
    "dynamics",
    "stages",
    "paper",
    "metrics",
    "io",
    "samples",
]


def test_imports_go_one_way():
    for place, package in enumerate(ORDER):
        for path in (ROOT / "lobofit" / package).rglob("*.py"):
            later = {*ORDER[place + 1 :], "leg", "references", "retry", "outfit", "take", "api", "draping", "skinning"}
            assert not later & set(re.findall(r"from lobofit\.(\w+)", path.read_text())), path


def test_reading_preparing_and_writing_need_no_torch():
    code = "import sys, pipeline.worker.writing, pipeline.execution.run; "
    code += "sys.exit('torch' in sys.modules or 'warp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_public_names_are_still_where_earlier_releases_had_them():
    homes = [
        *map(
            import_module,
            [
                *MOVED,
                "lobofit.metrics",
                "lobofit.outfit",
                "lobofit.api",
                "lobofit.draping",
                "lobofit.model.fabric",
                "lobofit.errors",
                "lobofit.io.alterations",
                "lobofit.io.dressed",
                "lobofit.io.results",
                "lobofit.skinning",
            ],
        )
    ]
    assert all(any(vars(home).get(name) is getattr(lobofit, name) for home in homes) for name in lobofit.__all__)
    assert import_module("lobofit.formats.avatars").load_avatar is lobofit.load_avatar
    assert import_module("lobofit.settings").Settings is lobofit.Settings
