"""The driver's side of Tune: feeds it the queue's trials and keeps every slot busy.

With short trials Tune sheds workers in two ways. It gives a freed actor to the oldest pending
trial and drops the actor that was booting for that trial, so here the newest trial goes first.
It drops actors that have no trial, so here a finished trial keeps its actor until there is
another trial to run.
"""

import logging
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from srtsearch.cluster.resources import Layout, cause_of, live_nodes
from srtsearch.cluster.sharing import SharedGroundwork
from srtsearch.cluster.trainable import Parcel
from srtsearch.errors import SrtsearchError
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Task

log = logging.getLogger(__name__)

# After this long, an idle actor takes over a trial whose own actor has not come.
BOOT_SECONDS = 5
# How often the nodes are counted, and how long the sweep waits when none is left.
CENSUS_SECONDS = 2
NO_ROOM_SECONDS = 60
# As CuPy's pool, the CUDA runtime, cuFFT and cuBLAS say it; and a card that admits one process.
CROWDED = re.compile("OutOfMemory|MemoryAllocation|ALLOC_FAILED|DevicesUnavailable|DEVICE_UNAVAIL")


class Finished(Exception):
    """Ends Tune's loop. Its regular end would spend seconds on a snapshot that nothing reads."""


class Crowded(Exception):
    """A trial finds no room on a GPU that it shares."""


class Dispatcher(tune.Callback):
    """Talks to the queue between Tune's steps, where an error ends the run as itself."""

    def __init__(
        self,
        queue: TrialQueue,
        layout: Layout,
        on_progress: Callable[[], None],
        groundwork: SharedGroundwork,
    ) -> None:
        self._queue, self._layout, self._on_progress = queue, layout, on_progress
        # Called whenever a trial starts or ends.
        self.on_event: Callable[[], None] = lambda: None
        self._tasks: dict[str, Task] = {}
        self._groundwork = groundwork
        self._pending: dict[TuneTrial, float] = {}
        self._ended: list[tuple[TuneTrial, dict[str, Any]]] = []
        self._held: list[tuple[TuneTrial, Callable[[TuneTrial], None]]] = []
        # Tune gives the next trial to the actor that was freed last.
        self._freed_fold: int | None = None
        self._room = layout.slots
        self._counted = self._had_room = time.monotonic()

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its helpers into a snapshot that nothing reads."""
        return {}

    def suggest(self, trial_id: str) -> Any:
        if not self._queue.has_work or len(self._tasks) + len(self._held) >= max(self._room, 1):
            return None
        task, start = self._queue.take(self._freed_fold)
        self._tasks[trial_id] = task
        job = Parcel((task, start, self._groundwork.reference_for(task)))
        return {**task.pair._asdict(), "fold": task.fold, "variant": task.variant, "job": job}

    def awaited(self) -> str:
        """Another thread asks this."""
        starting = len(self._pending)
        if (running := len(self._tasks) - starting) > 0:
            return f"any of {running} running trial(s) to end"
        needs = ", ".join(f"{name} {share:.3g}" for name, share in self._layout.request.items())
        return (
            f"Ray to start a worker ({needs}). Other jobs may hold the nodes, or these cannot "
            "reach each other"
        )

    def add(self, trial: TuneTrial) -> None:
        self._pending[trial] = time.monotonic()

    def newest_pending(self) -> TuneTrial | None:
        return next(reversed(self._pending), None)

    def hold(self, trial: TuneTrial, stop: Callable[[TuneTrial], None]) -> None:
        self._held.append((trial, stop))

    def on_trial_start(self, iteration: int, trials: Any, trial: TuneTrial, **info: Any) -> None:
        self._pending.pop(trial, None)
        self.on_event()

    def on_trial_result(
        self, iteration: int, trials: Any, trial: TuneTrial, result: dict[str, Any], **info: Any
    ) -> None:
        self._ended.append((trial, result))
        self.on_event()

    def on_trial_error(self, iteration: int, trials: Any, trial: TuneTrial, **info: Any) -> None:
        self._pending.pop(trial, None)
        if trial.trial_id in self._tasks:
            self._ended.append((trial, {"failure": _death_of(trial)}))

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        while self._ended:
            trial, result = self._ended.pop()
            task = self._tasks.pop(trial.trial_id)
            trial.config["job"].take()
            if "outcome" in result:
                record, unknowns, groundwork = result["outcome"].take()
                if groundwork:
                    self._groundwork.add(task, groundwork)
                # A large array arrives as a view of Ray's object store, which it would pin.
                self._queue.finish(task, record, unknowns.copy())
            elif 0 < self._layout.gpu < 1 and CROWDED.search(result["failure"]):
                raise Crowded
            else:
                self._queue.fail(task, result["failure"])
            self._on_progress()
        if self._queue.is_finished:
            raise Finished

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        """Free one actor at most: Tune keeps no more than one without a trial."""
        now = time.monotonic()
        overdue = any(now - since > BOOT_SECONDS for since in self._pending.values())
        if self._held and (self._queue.has_work or overdue):
            trial, stop = self._held.pop(0)
            self._freed_fold = trial.config["fold"]
            stop(trial)
        if now - self._counted > CENSUS_SECONDS:
            room, self._counted = self._layout.room_on(live_nodes()), now
            if room != self._room:
                log.info("The cluster now has room for %d worker(s)", room)
                self._queue.make_room(room)
            self._room = room
            if room:
                self._had_room = now
            elif now - self._had_room > NO_ROOM_SECONDS:
                raise SrtsearchError(
                    "the Ray cluster has no node left that can run a trial; "
                    "restore one and run the same command again"
                )


def _death_of(trial: TuneTrial) -> str:
    """Trials share a folder, so Tune's file of errors ends with this trial's."""
    report = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
    return cause_of(re.split(r"Failure # .*\n", report)[-1] or "its worker or node died")


class Feeder(Searcher):
    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher

    def suggest(self, trial_id: str) -> Any:
        return self._dispatcher.suggest(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The dispatcher has told the queue already."""

    def save(self, checkpoint_path: str) -> None:
        """A sweep resumes from its own folder."""


class Scheduler(FIFOScheduler):
    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher

    def on_trial_add(self, tune_controller: Any, trial: TuneTrial) -> None:
        self._dispatcher.add(trial)

    def on_trial_result(self, tune_controller: Any, trial: TuneTrial, result: Any) -> str:
        self._dispatcher.hold(trial, tune_controller.stop_trial)
        return self.NOOP

    def choose_trial_to_run(self, tune_controller: Any) -> TuneTrial | None:
        return self._dispatcher.newest_pending()
