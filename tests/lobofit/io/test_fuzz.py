import os
import re
import subprocess
import sys

from tests.support import ROOT


def test_a_short_round_of_mutations_gives_only_results_and_input_errors():
    command = [sys.executable, "-m", "tests.lobofit.io.fuzz", "--rounds", "15"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
    counts = {name: (int(a), int(b)) for name, a, b in re.findall(r"(\S+): (\d+) read, (\d+) refused", done.stdout)}
    assert len(counts) >= 20 and all(sum(both) == 15 for both in counts.values())
    assert [name for name, (_, refused) in counts.items() if not refused] == ["a.mtl", "a.png"]  # looks are never fatal
