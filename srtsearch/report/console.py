"""What goes to standard error: warnings, and progress as a bar or as occasional lines."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from srtsearch.analysis.result import Deconvolution
from srtsearch.messages import log, tell_notes
from srtsearch.search.queue import TrialQueue
from srtsearch.solvers.progress import WATCHER

LINE_SECONDS, CELL_SECONDS = 5, 0.5


def warn_of_flags(results: Mapping[str, Deconvolution]) -> None:
    for band, result in results.items():
        for advice in result.flags.values():
            log.warning("%s: %s", band, advice)
        tell_notes(band, result.analysis["verdict"]["remarks"])


@contextmanager
def progress_display(queue: TrialQueue) -> Iterator[Callable[[], None]]:
    """Yield the function to call after each trial."""
    console = Console(stderr=True)
    clock = _Clock(queue)
    if console.is_jupyter:
        yield _line_in_a_cell(clock)
        return
    if not console.is_terminal:
        yield lambda: clock.now_and_then(log.info, LINE_SECONDS)
        return
    text = TextColumn("{task.description}", markup=False)
    with Progress(
        BarColumn(20), MofNCompleteColumn(), text, console=console, refresh_per_second=4
    ) as bar:
        task = bar.add_task("trials; starting workers", total=queue.planned, completed=queue.done)
        yield lambda: bar.update(
            task, description=clock.status(), total=queue.planned, completed=queue.done
        )


def _line_in_a_cell(clock: "_Clock") -> Callable[[], None]:
    """Rich's own bar would need ipywidgets."""
    display = import_module("IPython.display").display
    line = display({"text/plain": "starting workers"}, raw=True, display_id=True)
    return lambda: clock.now_and_then(
        lambda text: line.update({"text/plain": text}, raw=True), CELL_SECONDS
    )


@contextmanager
def fit_progress(band: str) -> Iterator[None]:
    """Let the fits within this block say now and then that they are at work."""
    began = told = time.monotonic()

    def tell(passes: int, cost: float) -> None:
        nonlocal told
        if (now := time.monotonic()) - told > 2 * LINE_SECONDS:
            told, clock = now, _minutes(round(now - began))
            log.info(
                "%s: fitting all photons for %s; pass %d, cost %.1f", band, clock, passes, cost
            )

    token = WATCHER.set(tell)
    try:
        yield
    finally:
        WATCHER.reset(token)


def _minutes(seconds: int) -> str:
    return f"{seconds // 60}:{seconds % 60:02d}"


class _Clock:
    def __init__(self, queue: TrialQueue) -> None:
        self._queue = queue
        self._first: tuple[float, int] | None = None
        self._said = 0.0

    def status(self) -> str:
        queue, now = self._queue, time.monotonic()
        # The pace is measured from the first result, which leaves out the workers' start.
        since, done_then = self._first = self._first or (now, queue.done)
        parts = ["trials"]
        if queue.done > done_then:
            left = round((queue.planned - queue.done) * (now - since) / (queue.done - done_then))
            parts.append(f"{_minutes(left)} left")
        if queue.best:
            band, (score, pair) = next(reversed(queue.best.items()))
            parts.append(f"best in {band}: {pair} {queue.score}={score:.5g}")
        return ", ".join(parts)

    def now_and_then(self, say: Callable[[str], object], seconds: float) -> None:
        status, now = self.status(), time.monotonic()
        if now - self._said > seconds or self._queue.is_finished:
            self._said = now
            say(f"{self._queue.done}/{self._queue.planned} {status}")
