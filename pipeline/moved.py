"""Modules that earlier releases had elsewhere can still be imported."""

from lobofit.moved import MOVED

_WORK = ("bundle", "entry", "faults", "simulating", "solving", "targets", "verdict", "writing")
_COMMANDS = ("baseline", "check", "compare", "demo", "export", "history", "plan", "refit", "report", "run")
_EXECUTION = ("cluster", "progress", "record", "remote", "run")
_SCHEDULERS = ("pipeline.dispatch", "pipeline.feeder", "pipeline.execution.dispatch", "pipeline.execution.feeder")

MOVED.update(
    {
        "pipeline.commands": "pipeline.cli",
        **dict.fromkeys(_SCHEDULERS, "pipeline.execution.scheduler"),
        "pipeline.inspection": "pipeline.cli.inspection",
        "pipeline.work": "pipeline.worker",
        "pipeline.work.reading": "pipeline.planning.reading",
        **{f"pipeline.{name}": f"pipeline.planning.{name}" for name in ("inputs", "listed", "plan", "resume", "tasks")},
        **{f"pipeline.{name}": f"pipeline.execution.{name}" for name in _EXECUTION},
        **{f"pipeline.work.{name}": f"pipeline.worker.{name}" for name in _WORK},
        **{f"pipeline.commands.{name}": f"pipeline.cli.{name}" for name in _COMMANDS},
    }
)
