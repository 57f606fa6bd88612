"""Showing progress on standard error: a bar at a terminal, occasional lines in a log."""

import time
from types import TracebackType
from typing import Self

from rich import progress
from rich.console import Console

_LOG_SECONDS = 15


class Progress:
    def __init__(self, shown: bool) -> None:
        self._console = Console(stderr=True, quiet=not shown, highlight=False, markup=False)
        live = shown and (self._console.is_terminal or self._console.is_jupyter)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=self._console,
            transient=True,
            disable=not live,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task("Starting", total=None)
        self._logged = time.monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, _: BaseException | None, __: TracebackType | None
    ) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True, emoji=False)

    def stage(self, description: str, done: int, total: int) -> None:
        self._bar.reset(self._task, description=description, completed=done, total=total)
        if self._bar.disable:
            self.say(f"{description}: {done:,} of {total:,}")

    def advance(self, steps: int) -> None:
        self._bar.advance(self._task, steps)
        if self._bar.disable and time.monotonic() - self._logged > _LOG_SECONDS:
            self._logged, task = time.monotonic(), self._bar.tasks[0]
            self.say(f"{task.description}: {task.completed:,.0f} of {task.total:,.0f}")
