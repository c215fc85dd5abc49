"""How many workers one driver keeps busy, with logical workers whose trials only sleep.

python benchmarks/scaling.py [--workers N...]
"""

import argparse
import os
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import grid_search, print_table

from srtsearch.cluster.session import ray_session
from srtsearch.search.evaluator import Workload
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Trial

SECONDS = (0.05, 1, 10)
FOLDS = 5


def efficiencies(workers: int) -> Iterator[str]:
    """Time asleep over workers x elapsed time, from a grid's first trial to its last."""
    decades = tuple(10.0**power for power in range(-10, 1))
    # Each length is a band. The first only waits until every worker is up.
    sizes = {"0": 11, **{str(each): 11 if each < 1 else min(workers // 5, 11) for each in SECONDS}}
    grids = {band: grid_search(Lattice(decades[:rows], decades)) for band, rows in sizes.items()}
    trials: dict[str, list[Trial]] = {band: [] for band in grids}
    queue = TrialQueue(grids, FOLDS, {}, lambda band, trial: trials[band].append(trial))
    with ray_session("local", num_cpus=workers) as scratch:
        from srtsearch.cluster.resources import Layout
        from srtsearch.cluster.trainable import FoldTrial, Parcel
        from srtsearch.cluster.tuning import run_trials

        class Sleeper(FoldTrial):
            def step(self) -> dict[str, Any]:
                task, *_ = self.config["job"].take()
                if task.band == "0":
                    (scratch / f"up-{os.getpid()}").touch()
                    while len(list(scratch.glob("up-*"))) < workers:
                        time.sleep(0.5)
                time.sleep(seconds := float(task.band))
                trial = Trial(
                    *task.pair[:2], task.fold, 1, 1, 1, True, seconds, "", "", 0, time.time()
                )
                return {"outcome": Parcel((trial, np.zeros(10_010), None))}

        began = time.time()
        run_trials(queue, Workload({}, FOLDS, 0), Layout(workers, 1, 0), scratch, list, Sleeper)
    yield f"{min(trial.ended for trial in trials.pop('0')) - began:.0f} s"
    for done in trials.values():
        elapsed = max(t.ended for t in done) - min(t.ended - t.seconds for t in done)
        yield f"{sum(t.seconds for t in done) / workers / elapsed:.0%} of {len(done)} trials"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, nargs="+", default=[8, 32, 64])
    rows = ([str(count), *efficiencies(count)] for count in parser.parse_args().workers)
    print_table(["Workers", "Start", *(f"{each:g} s trials" for each in SECONDS)], rows)
