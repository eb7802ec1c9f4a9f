"""Progress: a bar on a terminal, and plain lines in a log."""

import time
from collections import Counter
from datetime import timedelta
from typing import Self

from rich import progress
from rich.console import Console

from manifests.schema import ACCEPTED, Row, label
from pipeline.execution.cluster import Capacity
from pipeline.words import counted

_LINE_EVERY_S = 10.0
_MOST_SPOKEN = 200  # rows that get a line of their own, and as many notes


def console(stderr: bool = False) -> Console:
    """Users' names are printed as they are, never as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def warn(text: str) -> None:
    console(stderr=True).print(f"warning: {text}", style="yellow")


class Progress:
    def __init__(self, total: int, room: Capacity) -> None:
        self._console, self._total, self._done = console(), total, 0
        self._statuses, self._said, self._spoken = Counter[str](), set[str](), 0
        self._started = self._last_line = time.monotonic()
        columns = progress.BarColumn(), progress.TextColumn("{task.description}", markup=False)
        self._bar = progress.Progress(*columns, console=self._console, disable=not self._console.is_terminal)
        self._task = self._bar.add_task(f"0/{total}", total=total)
        workers = [(room.solvers, "GPU worker"), (room.cpus, "CPU worker")]
        where = " and ".join(counted(count, kind) for count, kind in workers if count)
        if total:
            self._console.print(f"Refitting {counted(total, 'triple')} on {where}")

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def advance(self, rows: list[Row]) -> None:
        self._done += 1
        self._statuses.update(row["status"] for row in rows)
        for row in rows:
            note = f"warning: {row['garment']}: {row.get('notes')}"
            if row.get("notes") and note not in self._said and len(self._said) < _MOST_SPOKEN:
                self._said.add(note)
                self._console.print(note, style="yellow")
            if row["status"] != ACCEPTED and (spoken := self._spoken + 1) <= _MOST_SPOKEN:
                self._spoken = spoken
                self._console.print(f"{row['status']}: {label(row)}: {row['reason']}", style="yellow")
        now = time.monotonic()
        if self._console.is_terminal:
            self._bar.update(self._task, completed=self._done, description=self._line(now))
        elif self._total <= 50 or self._done == self._total or now - self._last_line > _LINE_EVERY_S:
            self._last_line = now
            self._console.print(self._line(now))

    def _line(self, now: float) -> str:
        rate = self._done / max(now - self._started, 1e-9)
        counts = ", ".join(f"{count:,} {status}" for status, count in sorted(self._statuses.items()))
        left = timedelta(seconds=round((self._total - self._done) / rate))
        return f"{self._done:,}/{self._total:,}  {counts}  {60 * rate:,.1f}/min  {left} left"
