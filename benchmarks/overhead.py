"""The cost per trial of everything but the fit. Import this inside a Ray session."""

import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import ray
from common import grid_search
from ray import cloudpickle, tune

from srtsearch.cluster.trials import Trials
from srtsearch.cluster.tuning import LEAN
from srtsearch.config.schema import ComputeConfig, Config
from srtsearch.environment import variables
from srtsearch.kernels.backend import Backend
from srtsearch.loading.recipes import manifest_bytes
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Task, Trial
from srtsearch.steps.workers import connected
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder
from srtsearch.store.trials import append_trial, reopen_trials
from srtsearch.tracking.tracker import tracking

# Long enough for the MLflow writer to start, which is not a cost per trial.
WRITER_START_SECONDS = 8


def empty_tune_trial(scratch: Path, count: int) -> float:
    """Seconds per trial of a class trainable that does nothing, with actors reused."""
    ends = []

    class Empty(tune.Trainable):
        def step(self) -> dict[str, Any]:
            return {"done": True}

        def reset_config(self, new_config: dict[str, Any]) -> bool:
            return True

    class Clock(tune.Callback):
        def on_trial_complete(self, *_: Any, **__: Any) -> None:
            ends.append(time.perf_counter())

    with variables(LEAN):
        tune.run(
            Empty,
            num_samples=count,
            reuse_actors=True,
            callbacks=[Clock()],
            storage_path=str(scratch / "empty"),
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            verbose=0,
        )
    return (ends[-1] - ends[0]) / (count - 1)


def no_fit(_: Backend, task: Task, *others: Any) -> tuple[Trial, np.ndarray, None]:
    trial = Trial(*task.pair[:2], task.fold, 1.0, 1.0, 1.0, True, 0.0, "w", "cpu", 0, time.time())
    return trial, np.zeros(10_010), None


def our_trial(scratch: Path, config: Config, count: int) -> float:
    """The same through the queue, warm starts, trials.csv and MLflow, until all is logged."""

    folder, ends = SweepFolder(scratch / "runs" / str(count)), []
    write_files({folder.manifest_path: manifest_bytes("grid", config, {"soft": []}, None)})
    reopen_trials(record := folder.trials_path("soft"))
    lattice = Lattice(tuple(np.geomspace(1e-10, 1, count // 55).tolist()), config.search.gamma)
    queue = TrialQueue(
        {"soft": grid_search(lattice)}, 5, {}, lambda _, done: append_trial(record, done)
    )
    with tracking(folder.path, None), connected("local", ComputeConfig(), 0, count) as workers:
        time.sleep(WRITER_START_SECONDS)
        cloudpickle.register_pickle_by_value(sys.modules[__name__])
        work, on_progress = ray.put(no_fit), lambda: ends.append(time.perf_counter())
        list(workers.pool.run(Trials(workers.core(), queue, work, {}, on_progress)))
    return (time.perf_counter() - ends[0]) / (count - 1)
