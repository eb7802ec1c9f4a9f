"""Runs: config, planning, worker, execution, datasets, report and the command line. Imports go up that list."""

from pipeline import moved  # noqa: F401
