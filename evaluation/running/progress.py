"""Progress on standard error: a bar on a terminal, and a few plain lines in a log."""

from typing import Self

import rich.progress
from rich.console import Console

_LINES_PER_STAGE = 5


class Progress:
    def __init__(self, visible: bool) -> None:
        self._console = Console(stderr=True, quiet=not visible, markup=False, highlight=False, emoji=False)
        self._has_bar = visible and (self._console.is_interactive or self._console.is_jupyter)
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}"),
            rich.progress.BarColumn(bar_width=20),
            rich.progress.TaskProgressColumn("{task.completed}/{task.total}"),
            rich.progress.TimeElapsedColumn(),
            console=self._console,
            transient=True,
        )

    def __enter__(self) -> Self:
        if self._has_bar:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_bar:
            self._bar.stop()

    def say(self, line: str) -> None:
        self._console.print(line, soft_wrap=True)

    def begin(self, stage: str, total: int | None = None, done: int = 0) -> None:
        for earlier in self._bar.task_ids:
            self._bar.remove_task(earlier)
        self._bar.add_task(stage, total=total, completed=done)
        if not self._has_bar and total is None:
            self.say(stage)

    def advance(self) -> None:
        [task] = self._bar.tasks
        self._bar.advance(task.id)
        total, done = int(task.total or 1), int(task.completed)
        if not self._has_bar and done * _LINES_PER_STAGE // total > (done - 1) * _LINES_PER_STAGE // total:
            self.say(f"{task.description}: {done}/{total}")
