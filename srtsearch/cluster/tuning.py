"""Running a team's Tune experiment, with as little as Tune allows beside its trials."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.progress_reporter import TrialProgressCallback

from srtsearch.cluster import private
from srtsearch.cluster.dispatch import Dispatcher, Feeder, Scheduler
from srtsearch.cluster.resources import Layout
from srtsearch.cluster.trainable import Worker
from srtsearch.environment import variables

# The sweep's folder is the record, so Tune's own logs and snapshots would be pure overhead.
LEAN = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_WARN_THRESHOLD_S": "1000000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}
# The pool alone knows how much room there is, as nodes and other jobs come and go.
UNLIMITED = {"TUNE_MAX_PENDING_TRIALS_PG": "100000"}


class _Request(tune.PlacementGroupFactory):
    """Tune copies each trial's request and compares it a dozen times, which is slow in full."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Request":
        return self

    def __eq__(self, other: object) -> bool:
        return self is other or bool(super().__eq__(other))

    __hash__ = tune.PlacementGroupFactory.__hash__


class _Silence(TrialProgressCallback):
    """Stands in for Tune's own, which keeps every trial, and prints one that has no result."""

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        pass

    on_trial_result = on_trial_error = on_trial_complete


@contextmanager
def tune_settings() -> Iterator[None]:
    """These hold for the whole process, so all experiments run within one such block."""
    tune_log = logging.getLogger("ray.tune")
    level = tune_log.level
    tune_log.setLevel(logging.CRITICAL)
    try:
        with variables(LEAN | UNLIMITED), private.taking(private.SHORTCUTS):
            yield
    finally:
        tune_log.setLevel(level)


def run_experiment(dispatcher: Dispatcher, layout: Layout, scratch: Path) -> None:
    """Run until the dispatcher raises. Tune's regular end would spend seconds on a snapshot."""
    tune.run(
        Worker,
        name=f"team-{uuid.uuid4().hex[:8]}",
        search_alg=Feeder(dispatcher),
        scheduler=Scheduler(dispatcher),
        callbacks=[dispatcher, _Silence()],
        resources_per_trial=_Request([layout.request]),
        reuse_actors=True,
        storage_path=str(scratch / "tune"),
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        verbose=0,
    )
