"""The stored results. After raising SOLVER_VERSION, `make repin` runs this module to store them again."""

import hashlib
import sys
import tempfile
from pathlib import Path

import numpy as np

from lobofit.model.settings import SOLVER_VERSION
from lobofit.samples.assets import write_assets
from pipeline.machine import use_threads
from tests.pinned import cases

PINS = Path(__file__).with_name("pins.npz")
UNIT = 1e-5  # metres. Whole numbers of these compress well.


def digest(vertices):
    return hashlib.sha256(np.ascontiguousarray(vertices).tobytes()).hexdigest()


def repin(path, solve, chosen):
    """Store `solve(case)` for the chosen cases. Under one solver version, a pin is added but never replaced."""
    pins = dict(np.load(path)) if path.exists() else {}
    if pins.get("solver_version", 0) < SOLVER_VERSION:
        pins = {"solver_version": SOLVER_VERSION}
    missing = [case for case in chosen if case.__name__ not in pins]
    if not missing or pins["solver_version"] > SOLVER_VERSION:
        sys.exit(f"{path} already pins solver version {pins['solver_version']}. Raise SOLVER_VERSION first.")
    for case in missing:
        vertices = solve(case)
        pins[case.__name__] = np.round(vertices / UNIT).astype(np.int32)
        pins[f"{case.__name__}.sha256"] = digest(vertices)
    np.savez_compressed(path, **pins)


if __name__ == "__main__":
    use_threads(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_assets(folder, coarseness=2.4)
        repin(PINS, lambda case: case(cases.Samples(folder, folder / case.__name__)), cases.FITS + cases.DRAPES)
