"""What users do with a finished run: compare it with a baseline."""

import shutil
from xml.etree import ElementTree

import pytest

from pipeline.cli import main
from tests.support import write_config


def lobofit(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def nights(assets, tmp_path_factory):
    """A baseline, a like run, and two with a broken solver, compared with it."""
    folder, codes = tmp_path_factory.mktemp("nights"), {}
    config = write_config(folder, assets, ["sweater"], cycle=False, report=False)
    smooth = ["fast.bending=0", "fast.shear=0", "fast.laplacian=0"]
    for name, changes in {"first": [], "like": [], "inside": ["fast.separation=0"], "smooth": smooth}.items():
        assert lobofit("run", config, f"out={folder / name}", *changes) == 0
        if name == "first":
            assert lobofit("baseline", folder / name, folder / "baseline") == 0
            shutil.rmtree(folder / name)
            continue
        outputs = [part for kind in ("junit", "markdown", "html") for part in (f"--{kind}", folder / f"{name}.{kind}")]
        codes[name] = lobofit("compare", folder / "baseline", folder / name, "--history", folder / "history", *outputs)
    return folder, codes


def test_a_like_run_passes_and_a_broken_solver_is_named(nights, capsys):
    folder, codes = nights
    assert codes == {"like": 0, "inside": 1, "smooth": 1}
    failure = ElementTree.parse(folder / "inside.junit").find("testcase[@name='sweater on round']/failure")
    assert (
        "penetration" in failure.get("message") and "wrinkle\\_error rose" in (folder / "smooth.markdown").read_text()
    )
    assert lobofit("history", folder / "history") == 0 and capsys.readouterr().out.count("no regression") == 1
    assert (
        lobofit("baseline", folder / "baseline", folder / "like") == 2
        and lobofit("compare", folder / "gone", folder / "like") == 2
    )
