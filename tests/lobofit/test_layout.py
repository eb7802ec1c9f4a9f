import re
import subprocess
import sys
from importlib import import_module

import lobofit
from lobofit.moved import MOVED
from tests.support import ROOT

PACKAGE = ROOT / "lobofit"
ORDER = [
    *("moved", "errors", "constants", "backend", "model", "mesh", "rig", "autorig", "collision", "energy", "optim"),
    *("prepare", "weighting", "batch", "untangle", "fit", "priors", "cloth", "paper", "metrics"),
    *("method", "sequences", "skin_weights", "io", "preview", "samples", "api"),
]


def sources(*names):
    found = [path for name in names for path in (*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/**/*.py"))]
    assert len(found) >= len(names)
    return found


def test_imports_go_one_way():
    assert {*sources(*ORDER), PACKAGE / "__init__.py"} == set(PACKAGE.rglob("*.py"))
    for place, name in enumerate(ORDER):
        for path in sources(name):
            assert not set(ORDER[place + 1 :]) & set(
                re.findall(r"from lobofit(?:\.| import )(\w+)", path.read_text())
            ), path


def test_the_solver_knows_no_kind_of_garment():
    for path in sources("batch", "untangle", "fit", "cloth", "metrics", "method"):
        assert not re.search(r"\b(hats?|gloves?|gloved|cuffs?|trims?)\b", path.read_text(), re.IGNORECASE), path


def test_reading_preparing_and_writing_need_no_torch():
    code = "import sys, pipeline.worker.writing, pipeline.execution.run; "
    code += "sys.exit('torch' in sys.modules or 'warp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_public_names_are_still_where_earlier_releases_had_them():
    modules = ["metrics", "api", "model.fabric", "errors", "io.alterations", "io.dressed", "io.results"]
    modules += ["io.subdivision", "io.animated"]
    homes = [import_module(name) for name in (*MOVED, *(f"lobofit.{module}" for module in modules))]
    assert all(any(vars(home).get(name) is getattr(lobofit, name) for home in homes) for name in lobofit.__all__)
    assert import_module("lobofit.draping").drape is lobofit.drape and import_module("lobofit.outfit").Result
    assert import_module("lobofit.skinning").fit_weights is lobofit.fit_weights
    assert import_module("lobofit.formats.avatars").load_avatar is lobofit.load_avatar
    assert import_module("lobofit.settings").Settings is lobofit.Settings
