"""Modules that earlier releases had elsewhere can still be imported."""

from lobofit.moved import MOVED

_WORK = ("bundle", "entry", "faults", "simulating", "solving", "targets", "verdict", "writing")
_COMMANDS = ("baseline", "check", "compare", "demo", "export", "history", "plan", "refit", "report", "run")
_EXECUTION = ("cluster", "dispatch", "feeder", "progress", "record", "remote", "run")

MOVED.update(
    {
        "pipeline.commands": "pipeline.cli",
        "pipeline.inspection": "pipeline.cli.inspection",
        "pipeline.work": "pipeline.worker",
        "pipeline.work.reading": "pipeline.planning.reading",
        **{f"pipeline.{name}": f"pipeline.planning.{name}" for name in ("inputs", "listed", "plan", "resume", "tasks")},
        **{f"pipeline.{name}": f"pipeline.execution.{name}" for name in _EXECUTION},
        **{f"pipeline.work.{name}": f"pipeline.worker.{name}" for name in _WORK},
        **{f"pipeline.commands.{name}": f"pipeline.cli.{name}" for name in _COMMANDS},
    }
)
