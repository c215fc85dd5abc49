"""The driver's side of Tune: a team is one experiment, and each of its jobs is one trial.

Tune drops an actor that has no trial, so here a finished trial keeps its actor until there is
another job. That job's trial then stops it, just before Tune looks for an actor to reuse.
"""

import re
from collections import deque
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from threading import Condition
from typing import Any

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import SearchAlgorithm

from srtsearch.cluster import private
from srtsearch.cluster.resources import cause_of
from srtsearch.cluster.team import Member, Team
from srtsearch.cluster.trainable import Order, Parcel, Worker, leave

# With nothing to do, Tune's loop would spin, or sleep for a whole second.
REST_SECONDS = 0.1
FOLDER = "trial"


class Dispatcher(tune.Callback):
    """Acts between Tune's steps, where an error ends the experiment as itself.

    Args:
        turn: Is held while the team is touched, and is notified when there is new work.
        review: Is called before each step. It updates the team's goal, or raises to end the loop.
        on_event: Is called whenever a job ends.
    """

    def __init__(
        self, team: Team, turn: Condition, review: Callable[[], None], on_event: Callable[[], None]
    ) -> None:
        self._team, self._turn, self._review, self._on_event = team, turn, review, on_event
        self.controller: Any = None
        self._planned: deque[Trial] = deque()
        self.settings: Mapping[str, Any] = {}
        self._members: dict[Trial, Member | None] = {}
        self._trials: dict[Member, Trial] = {}
        self._ended: list[tuple[Trial, dict[str, Any] | None]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its helpers into a snapshot that nothing reads."""
        return {}

    def next_trial(self) -> Trial | None:
        return self._planned.popleft() if self._planned else None

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        with self._turn:
            self._plan_trials()
            while not self._members:
                self._turn.wait(REST_SECONDS)
                self._plan_trials()

    def on_trial_start(self, iteration: int, trials: Any, trial: Trial, **info: Any) -> None:
        if member := self._members.get(trial):
            member.has_process = True

    def on_trial_result(
        self, iteration: int, trials: Any, trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        self._ended.append((trial, result))

    def on_trial_error(self, iteration: int, trials: Any, trial: Trial, **info: Any) -> None:
        self._ended.append((trial, None))

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        with self._turn:
            while self._ended:
                self._settle(*self._ended.pop(0))
                self._on_event()

    def _plan_trials(self) -> None:
        self._review()
        team = self._team
        while member := team.dismiss():
            trial = self._trials.pop(member)
            if member.has_process:
                self._plan(None, Order(team.layout, leave), {}, trial)
            else:
                del self._members[trial]
                self._stop(trial)
        while member := team.assign() or team.hire():
            order, labels = Order(team.layout), {}
            if job := member.job:
                order, labels = Order(team.layout, job.work, job.arguments), dict(job.labels)
            self._trials[member] = self._plan(member, order, labels, self._trials.get(member))

    def _plan(
        self, member: Member | None, order: Order, labels: dict[str, Any], previous: Trial | None
    ) -> Trial:
        """Trials are made here, as Tune would copy and parse all its settings again for each."""
        settings = self.settings
        trial = _LightTrial(
            settings["run"],
            config=labels | {"job": Parcel(order)},
            storage=settings["storage"],
            placement_group_factory=settings["resources_per_trial"],
            checkpoint_config=settings["checkpoint_config"],
            stub=True,
        )
        trial.temporary_state.make_room = previous and partial(self._stop, previous)
        self._members[trial] = member
        self._planned.append(trial)
        return trial

    def _stop(self, trial: Trial) -> None:
        self.controller.stop_trial(trial)
        private.forget_trial(self.controller, trial)

    def _settle(self, trial: Trial, result: dict[str, Any] | None) -> None:
        trial.config["job"].take()
        if not (member := self._members.pop(trial, None)):
            return
        if result:
            self._team.answered(member, result)
        else:
            del self._trials[member]
            self._team.lost(member, _death_of(trial))


def _death_of(trial: Trial) -> str:
    """Trials share a folder, so Tune's file of errors ends with this trial's."""
    report = Path(trial.error_file).read_text(errors="replace") if trial.error_file else ""
    return cause_of(re.split(r"Failure # .*\n", report)[-1] or "its worker or node died")


class _LightTrial(Trial):
    """Spares each trial the calls to Ray that only feed Tune's own tables."""

    def get_trainable_cls(self) -> type[Worker]:
        return Worker

    def init_local_path(self) -> None:
        """Tune calls this before it looks for an actor. No trial writes to its folder."""
        if make_room := self.temporary_state.__dict__.pop("make_room", None):
            make_room()
        self.relative_logdir = self.storage.trial_dir_name = FOLDER

    def set_ray_actor(self, ray_actor: Any) -> None:
        self.temporary_state.ray_actor = ray_actor


class Feeder(SearchAlgorithm):
    """Hands Tune the dispatcher's trials."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def add_configurations(self, experiments: Any) -> None:
        settings = self._dispatcher.settings = experiments[0].spec
        Path(settings["storage"].experiment_driver_staging_path, FOLDER).mkdir(parents=True)

    def next_trial(self) -> Trial | None:
        return self._dispatcher.next_trial()


class Scheduler(FIFOScheduler):
    """Leaves a trial that has its result standing, so that it keeps its actor."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._dispatcher.controller = tune_controller

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: Any) -> str:
        return self.NOOP

    def choose_trial_to_run(self, tune_controller: Any) -> None:
        """Tune then starts all pending trials in their order."""
