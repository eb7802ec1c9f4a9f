"""Running a parser in a child process, for libraries that a damaged file can crash."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from lobofit.backend.arrays import Array
from lobofit.errors import InputError
from lobofit.model.limits import LIMITS

_EXIT_OVER_LIMIT = 2  # as in each program


def run_child(program: Path, format_name: str, path: Path, *request: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Run `python PROGRAM FILE OUT LIMITS [REQUEST...]`, and return the JSON "metadata" and the arrays of its NPZ."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "scene.npz")
        command = [sys.executable, "-P", str(program), str(path.absolute()), str(out), json.dumps(LIMITS), *request]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode == _EXIT_OVER_LIMIT:
            raise InputError(f"{done.stderr.strip()}. Export less.")
        if done.returncode:
            raise ValueError(done.stderr.strip() or f"the {format_name} reader crashed on it")
        with np.load(out) as archive:
            return json.loads(str(archive["metadata"])), dict(archive)
