"""The driver's side of Tune: a team is one experiment, and each of its jobs is one trial.

Tune drops an actor that has no trial, so here a finished trial keeps its actor until there is
another job. Tune then gives that actor to the trial that is made in the same step.
"""

import re
import uuid
from collections.abc import Callable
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
        on_event: Is called whenever a job starts or ends.
    """

    def __init__(
        self, team: Team, turn: Condition, review: Callable[[], None], on_event: Callable[[], None]
    ) -> None:
        self._team, self._turn, self._review, self._on_event = team, turn, review, on_event
        self.controller: Any = None
        self.newest: Trial | None = None
        self._next: tuple[Member | None, dict[str, Any]] | None = None
        self._members: dict[str, Member | None] = {}
        self._trials: dict[Member, Trial] = {}
        self._ended: list[tuple[Trial, dict[str, Any] | None]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Tune pickles its helpers into a snapshot that nothing reads."""
        return {}

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        if self._next is None:
            return None
        (self._members[trial_id], config), self._next = self._next, None
        return config

    def add(self, trial: Trial) -> None:
        self.newest = trial
        if member := self._members[trial.trial_id]:
            self._trials[member] = trial

    def on_step_begin(self, iteration: int, trials: Any, **info: Any) -> None:
        """Make one trial at most: Tune keeps no more than one actor without a trial."""
        with self._turn:
            self._review()
            while not (self._plan_trial() or self._members):
                self._turn.wait(REST_SECONDS)
                self._review()

    def on_trial_result(
        self, iteration: int, trials: Any, trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        self._ended.append((trial, result))

    def on_trial_error(self, iteration: int, trials: Any, trial: Trial, **info: Any) -> None:
        self._ended.append((trial, None))

    def on_step_end(self, iteration: int, trials: Any, **info: Any) -> None:
        self.newest = None
        with self._turn:
            while self._ended:
                self._settle(*self._ended.pop(0))
                self._on_event()

    def _plan_trial(self) -> bool:
        team, layout = self._team, self._team.layout
        has_actor = set(team.idle)
        while member := team.dismiss():
            self._stop_trial_of(member)
            if member in has_actor:
                self._next = None, {"job": Parcel(Order(layout, leave))}
                return True
        if member := team.assign():
            self._stop_trial_of(member)
        else:
            member = team.hire()
        if member and (job := member.job):
            self._next = (
                member,
                {**job.labels, "job": Parcel(Order(layout, job.work, job.arguments))},
            )
        elif member:
            self._next = member, {"job": Parcel(Order(layout))}
        return member is not None

    def _stop_trial_of(self, member: Member) -> None:
        trial = self._trials.pop(member)
        self._members.pop(trial.trial_id, None)
        self.controller.stop_trial(trial)
        private.forget_trial(self.controller, trial)

    def _settle(self, trial: Trial, result: dict[str, Any] | None) -> None:
        trial.config["job"].take()
        if not (member := self._members.pop(trial.trial_id, None)):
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
        """No trial writes files, so they all share one folder."""
        self.relative_logdir = self.storage.trial_dir_name = FOLDER

    def set_ray_actor(self, ray_actor: Any) -> None:
        self.temporary_state.ray_actor = ray_actor


class Feeder(SearchAlgorithm):
    """Makes the trials itself, as Tune would copy and parse all its settings again for each."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher

    def add_configurations(self, experiments: Any) -> None:
        self._settings = experiments[0].spec
        Path(self._settings["storage"].experiment_driver_staging_path, FOLDER).mkdir(parents=True)

    def next_trial(self) -> Trial | None:
        name, settings = uuid.uuid4().hex, self._settings
        if (config := self._dispatcher.suggest(name)) is None:
            return None
        return _LightTrial(
            settings["run"],
            config=config,
            trial_id=name,
            storage=settings["storage"],
            placement_group_factory=settings["resources_per_trial"],
            checkpoint_config=settings["checkpoint_config"],
            stub=True,
        )


class Scheduler(FIFOScheduler):
    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self._dispatcher = dispatcher

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        self._dispatcher.controller = tune_controller
        self._dispatcher.add(trial)

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: Any) -> str:
        return self.NOOP

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        return self._dispatcher.newest
