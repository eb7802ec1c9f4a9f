import gc
import os
import re
import subprocess
import sys

from tests.lobofit.io.fuzz import targets
from tests.support import ROOT


def test_a_short_round_of_mutations_gives_only_results_and_input_errors():
    command = [sys.executable, "-m", "tests.lobofit.io.fuzz", "--rounds", "15"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
    counts = {name: (int(a), int(b)) for name, a, b in re.findall(r"(\S+): (\d+) read, (\d+) refused", done.stdout)}
    assert len(counts) >= 20 and all(sum(both) == 15 for both in counts.values())
    assert [name for name, (_, refused) in counts.items() if not refused] == ["a.mtl", "a.png"]  # looks are never fatal


def test_no_reader_leaves_its_file_in_a_reference_cycle(tmp_path):
    """A worker collects cycles too seldom for that."""
    files = targets()
    for name, (content, _) in files.items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        for name, (_, read) in files.items():
            read(tmp_path / name)
        gc.collect()
        kinds = {type(value) for value in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert files and not [kind for kind in kinds if kind.__module__.startswith("lobofit")]
