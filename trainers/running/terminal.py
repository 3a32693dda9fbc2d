"""A run's dealings with the terminal: Ctrl-C and the progress bar."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Notes Ctrl-C and a polite kill, so that the loop can stop between steps."""

    def __init__(self) -> None:
        self.signals: list[int] = []
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                self._previous[number] = signal.signal(number, self._note)

    def __exit__(self, *_: object) -> None:
        while self._previous:
            number, handler = self._previous.popitem()
            signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        if self.signals:  # a second signal does not wait for the step to end
            raise KeyboardInterrupt
        self.signals.append(number)


@contextmanager
def progress_bar(hidden: bool) -> Iterator[Callable[[int, int | None, str], None]]:
    """Yields a function of the work done, the whole, and a headline. Only a terminal shows it."""
    if hidden or not sys.stderr.isatty():
        yield lambda done, whole, headline: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)

        def show(done: int, whole: int | None, headline: str) -> None:
            bar.update(task, completed=done, total=whole, description=headline)

        yield show
