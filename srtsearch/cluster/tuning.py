"""Runs a queue of trials as one Tune experiment."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ray import tune

from srtsearch.cluster.dispatch import Crowded, Dispatcher, Feeder, Finished, Scheduler
from srtsearch.cluster.patience import waiting_for
from srtsearch.cluster.private import lean_tune
from srtsearch.cluster.resources import Layout, live_nodes
from srtsearch.cluster.sharing import SharedGroundwork
from srtsearch.cluster.trainable import FoldTrial
from srtsearch.environment import variables
from srtsearch.search.evaluator import Workload
from srtsearch.search.queue import TrialQueue
from srtsearch.store.groundwork import StoredGroundwork
from srtsearch.version import __version__

log = logging.getLogger(__name__)

# The sweep's folder is the record, so Tune's own logs and snapshots would be pure overhead.
LEAN = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_WARN_THRESHOLD_S": "1000000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}
# The dispatcher alone knows how much room there is, as nodes come and go.
UNLIMITED = {"TUNE_MAX_PENDING_TRIALS_PG": "100000"}


class _Request(tune.PlacementGroupFactory):
    """Tune copies each trial's request and compares it a dozen times, which is slow in full."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Request":
        return self

    def __eq__(self, other: object) -> bool:
        return self is other or bool(super().__eq__(other))

    __hash__ = tune.PlacementGroupFactory.__hash__


def run_trials(
    queue: TrialQueue,
    workload: Workload,
    layout: Layout,
    scratch: Path,
    on_progress: Callable[[], None],
    trainable: type[tune.Trainable] = FoldTrial,
    groundwork: Mapping[str, StoredGroundwork] | None = None,
) -> None:
    """Run the queue to its end, each (variant, mu, gamma, fold) as one Tune trial.

    `groundwork` is where each model keeps that of its folds, between runs.
    """
    shared = SharedGroundwork(groundwork or {})
    while not queue.is_finished:
        queue.make_room(layout.slots)
        # The workload goes into the object store once, for all workers.
        worker = tune.with_parameters(
            trainable, workload=workload, layout=layout, driver=__version__
        )
        try:
            _run(worker, Dispatcher(queue, layout, on_progress, shared), layout, scratch)
        except Crowded:
            queue.recall()
            layout = layout.roomier(live_nodes())
            log.warning(
                "A GPU ran out of room; going on with %s",
                layout,
                extra={"label": "note"},
            )


def _run(worker: Any, dispatcher: Dispatcher, layout: Layout, scratch: Path) -> None:
    tune_log = logging.getLogger("ray.tune")
    level = tune_log.level
    tune_log.setLevel(logging.CRITICAL)
    try:
        with (
            variables(LEAN | UNLIMITED),
            lean_tune(),
            waiting_for(dispatcher.awaited) as dispatcher.on_event,
        ):
            tune.run(
                worker,
                name="sweep",
                search_alg=Feeder(dispatcher),
                scheduler=Scheduler(dispatcher),
                callbacks=[dispatcher],
                num_samples=-1,
                resources_per_trial=_Request([layout.request]),
                reuse_actors=True,
                storage_path=str(scratch / "tune"),
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                # No trial writes files, so they can all share one folder.
                trial_dirname_creator=lambda trial: "trial",
                verbose=0,
            )
    except Finished:
        pass
    finally:
        tune_log.setLevel(level)
