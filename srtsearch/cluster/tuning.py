"""Runs a queue of trials as one Tune experiment."""

import logging
from collections.abc import Callable
from pathlib import Path

from ray import tune

from srtsearch.cluster.dispatch import Dispatcher, Feeder, Finished, Scheduler
from srtsearch.cluster.resources import Layout
from srtsearch.cluster.session import lean_tune
from srtsearch.cluster.trainable import FoldTrial
from srtsearch.environment import variables
from srtsearch.search.evaluator import Workload
from srtsearch.search.queue import TrialQueue

# The sweep's folder is the record, so Tune's own logs and snapshots would be pure overhead.
LEAN = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000000",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_WARN_THRESHOLD_S": "1000000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}


def run_trials(
    queue: TrialQueue,
    workload: Workload,
    layout: Layout,
    scratch: Path,
    on_progress: Callable[[], None],
    trainable: type[tune.Trainable] = FoldTrial,
) -> None:
    """Run the queue to its end, each (mu, gamma, fold) as one Tune trial."""
    dispatcher = Dispatcher(queue, layout, on_progress)
    tune_log = logging.getLogger("ray.tune")
    level = tune_log.level
    tune_log.setLevel(logging.CRITICAL)
    try:
        with variables(LEAN | {"TUNE_MAX_PENDING_TRIALS_PG": str(layout.slots)}), lean_tune():
            tune.run(
                # The workload goes into the object store once, for all workers.
                tune.with_parameters(trainable, workload=workload, gpu_share=layout.gpu),
                name="sweep",
                search_alg=Feeder(dispatcher),
                scheduler=Scheduler(dispatcher),
                callbacks=[dispatcher],
                num_samples=-1,
                resources_per_trial=tune.PlacementGroupFactory([layout.request]),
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
