"""Running the trials that a sweep's folder still lacks."""

import math
from collections.abc import Mapping, Sequence

from srtsearch.cluster.session import LOCAL, ray_session
from srtsearch.inputs.band import Band
from srtsearch.inputs.config import Config
from srtsearch.inputs.recipe import SearchConfig
from srtsearch.outputs import trials_csv
from srtsearch.outputs.folder import SweepFolder
from srtsearch.search.bracket import BracketSearch
from srtsearch.search.evaluator import Workload
from srtsearch.search.grid import GridSearch, Search
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Task, Trial
from srtsearch.steps.common import log
from srtsearch.steps.progress import progress_display


def sweep(folder: SweepFolder, config: Config, bands: Sequence[Band]) -> Mapping[Task, str]:
    """Run all bands on one Ray start, and return the trials that kept failing."""
    search, compute = config.search, config.compute
    stored = {band.name: trials_csv.reopen(folder.trials_path(band.name)) for band in bands}

    def make_queue(workers: int) -> TrialQueue:
        searches = {band: make_search(search, trials, workers) for band, trials in stored.items()}
        return TrialQueue(
            searches,
            search.folds,
            stored,
            lambda band, trial: trials_csv.append(folder.trials_path(band), trial),
        )

    if (queue := make_queue(1)).is_finished:
        log.info("All %d trials are done already", queue.done)
        return {}
    observations = {band.name: band.observation for band in bands}
    workload = Workload(observations, search.folds, search.seed, config.solver, config.smoothing)
    with ray_session(
        compute.address, sum(each.nbytes for each in observations.values())
    ) as scratch:
        # These import Ray, which the session has to set up first.
        from srtsearch.cluster.preflight import choose_layout
        from srtsearch.cluster.tuning import run_trials

        embedded = compute.address == LOCAL
        layout = choose_layout(compute.device, compute.trials_per_gpu, compute.workers, embedded)
        queue = make_queue(layout.slots)
        log.info("Running %d of %d trials on %s", queue.planned - queue.done, queue.planned, layout)
        with progress_display(queue) as on_progress:
            run_trials(queue, workload, layout, scratch, on_progress)
    return queue.failures


def make_search(config: SearchConfig, stored: Sequence[Trial], workers: int) -> Search:
    if config.method == "grid":
        lattice = config.lattice
        return BracketSearch(lattice) if lattice.is_automatic else GridSearch(lattice)
    # Optuna takes a while to import, and the grid has no need of it.
    from srtsearch.search.bayes import BayesSearch

    in_flight = max(math.ceil(workers / config.folds) + 1, 3)
    started = [trial.pair for trial in stored]
    return BayesSearch(config.lattice, config.budget, config.seed, started, in_flight)
