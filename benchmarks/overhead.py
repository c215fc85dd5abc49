"""The cost per trial of everything but the fit. Import this inside a Ray session."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from common import grid_search
from ray import tune

from srtsearch.cluster.resources import Layout
from srtsearch.cluster.trainable import FoldTrial, Parcel
from srtsearch.cluster.tuning import LEAN, run_trials
from srtsearch.config.schema import Config
from srtsearch.environment import variables
from srtsearch.loading.recipes import manifest_bytes
from srtsearch.search.evaluator import Workload
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Trial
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


def our_trial(scratch: Path, config: Config, count: int) -> float:
    """The same through the queue, warm starts, trials.csv and MLflow, until all is logged."""

    class NoFit(FoldTrial):
        def step(self) -> dict[str, Any]:
            task, *_ = self.config["job"].take()
            trial = Trial(
                *task.pair[:2], task.fold, 1.0, 1.0, 1.0, True, 0.0, "w", "cpu", 0, time.time()
            )
            return {"outcome": Parcel((trial, np.zeros(10_010), None))}

    folder, ends = SweepFolder(scratch / "runs" / str(count)), []
    write_files({folder.manifest_path: manifest_bytes("grid", config, {"soft": []}, None)})
    reopen_trials(record := folder.trials_path("soft"))
    lattice = Lattice(tuple(np.geomspace(1e-10, 1, count // 55).tolist()), config.search.gamma)
    queue = TrialQueue(
        {"soft": grid_search(lattice)}, 5, {}, lambda _, done: append_trial(record, done)
    )
    with tracking(folder.path, None):
        time.sleep(WRITER_START_SECONDS)
        layout, work = Layout(2, 1, 0, 2), Workload({}, 5, 0)
        run_trials(queue, work, layout, scratch, lambda: ends.append(time.perf_counter()), NoFit)
    return (time.perf_counter() - ends[0]) / (count - 1)
