"""Running the trials that a sweep's folder still lacks."""

from collections.abc import Mapping, Sequence

from srtsearch.cluster.session import LOCAL, ray_session
from srtsearch.config.recipe import BandRecipe, SearchConfig
from srtsearch.config.schema import Config
from srtsearch.readers.band import Band
from srtsearch.search.bracket import BracketSearch
from srtsearch.search.evaluator import Workload
from srtsearch.search.grid import GridSearch, Search
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Task, Trial
from srtsearch.steps.common import log
from srtsearch.steps.progress import progress_display
from srtsearch.store.folder import SweepFolder
from srtsearch.store.trials import append_trial, reopen_trials


def sweep(
    folder: SweepFolder, config: Config, bands: Sequence[tuple[Band, BandRecipe]]
) -> Mapping[Task, str]:
    """Run all bands on one Ray start, and return the trials that kept failing."""
    search, compute = config.search, config.compute
    stored = {band.name: reopen_trials(folder.trials_path(band.name)) for band, _ in bands}
    queue = TrialQueue(
        {band: make_search(search, trials) for band, trials in stored.items()},
        search.folds,
        stored,
        lambda band, trial: append_trial(folder.trials_path(band), trial),
        search.score,
    )
    if queue.is_finished:
        log.info("All %d trials are done already", queue.done)
        return {}
    observations = {band.name: band.observation for band, _ in bands}
    methods = {band.name: recipe.method for band, recipe in bands}
    workload = Workload(observations, search.folds, search.seed, methods)
    with ray_session(
        compute.address, sum(each.nbytes for each in observations.values())
    ) as scratch:
        # These import Ray, which the session has to set up first.
        from srtsearch.cluster.preflight import choose_layout
        from srtsearch.cluster.tuning import run_trials

        embedded = compute.address == LOCAL
        layout = choose_layout(compute.device, compute.trials_per_gpu, compute.workers, embedded)
        queue.make_room(layout.slots)
        log.info("Running %d of %d trials on %s", queue.planned - queue.done, queue.planned, layout)
        with progress_display(queue) as on_progress:
            run_trials(queue, workload, layout, scratch, on_progress)
    return queue.failures


def make_search(config: SearchConfig, stored: Sequence[Trial]) -> Search:
    if config.method == "grid":
        lattice = config.lattice
        return BracketSearch(lattice) if lattice.is_automatic else GridSearch(lattice)
    # Optuna takes a while to import, and the grid has no need of it.
    from srtsearch.search.bayes import BayesSearch

    started = [trial.pair for trial in stored]
    return BayesSearch(config.lattice, config.budget, config.seed, started)
