"""Running the trials that a sweep's folder still lacks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srtsearch.analysis.band import CalibratedBand
from srtsearch.cluster.address import LOCAL, cluster_address
from srtsearch.cluster.session import ray_session
from srtsearch.config.recipe import BandRecipe, SearchConfig
from srtsearch.config.schema import ComputeConfig, Config
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.kernels.backend import Backend, Runner, here
from srtsearch.messages import log
from srtsearch.report.console import progress_display
from srtsearch.search.closing import Goal
from srtsearch.search.evaluator import Workload
from srtsearch.search.grid import GridOpening, Opening
from srtsearch.search.queue import TrialQueue
from srtsearch.search.samplers import SAMPLERS
from srtsearch.search.search import Search
from srtsearch.search.trial import Task, Trial, first_folds
from srtsearch.store.folder import SweepFolder
from srtsearch.store.trials import append_trial, reopen_trials

if TYPE_CHECKING:
    from srtsearch.cluster.resources import Layout


@contextmanager
def sweep(
    folder: SweepFolder, config: Config, bands: Sequence[tuple[CalibratedBand, BandRecipe]]
) -> Iterator[tuple[Mapping[Task, str], Runner]]:
    """Run all bands on one Ray start. Yield the trials that kept failing, and where to fit next."""
    search, address = config.search, cluster_address(config.compute.address)
    stored = {band.name: reopen_trials(folder.trials_path(band.name)) for band, _ in bands}
    queue = TrialQueue(
        {band.name: make_search(recipe.search, stored[band.name]) for band, recipe in bands},
        search.folds,
        stored,
        lambda band, trial: append_trial(folder.trials_path(band), trial),
        search.score,
    )
    if queue.is_finished:
        log.info("All %d trials are done already", queue.done)
        yield {}, here
        return
    work, lacking = workload(bands, search), queue.planned - queue.done
    with workers(address, config.compute, work, lacking) as (layout, scratch):
        # This imports Ray, which the session has to set up first.
        from srtsearch.cluster.tuning import run_trials

        about = "about " if search.races else ""
        log.info("Running %s%d of %d trials on %s", about, lacking, queue.planned, layout)
        with progress_display(queue) as on_progress:
            groundwork = {name: folder.groundwork(name) for name in stored}
            run_trials(queue, work, layout, scratch, on_progress, groundwork=groundwork)
        if layout.gpu:
            yield queue.failures, _on_a_gpu
            return
    yield queue.failures, here


def is_finished(config: SearchConfig, stored: Sequence[Trial]) -> bool:
    """Tell whether a band's search would ask for no trial beyond these."""
    searches = {"": make_search(config, stored)}
    return TrialQueue(searches, config.folds, {"": stored}, lambda *_: None).is_finished


def workload(bands: Sequence[tuple[CalibratedBand, BandRecipe]], search: SearchConfig) -> Workload:
    observations = {band.name: band.observation for band, _ in bands}
    methods = {band.name: recipe.method for band, recipe in bands}
    calibrations = {band.name: band.calibration for band, _ in bands}
    return Workload(observations, search.folds, search.seed, methods, calibrations)


@contextmanager
def workers(
    address: str, compute: ComputeConfig, work: Workload, tasks: int
) -> Iterator[tuple["Layout", Path]]:
    """Yield the cluster's layout and a scratch folder, while Ray is connected."""
    size = sum(each.nbytes for each in work.observations.values())
    with ray_session(address, size, compute.wait if compute.nodes else 0) as scratch:
        from srtsearch.cluster.preflight import Wishes, reserved

        wishes = Wishes(**compute.model_dump(exclude={"address"}))
        with reserved(wishes, work, tasks, address == LOCAL) as layout:
            yield layout, scratch


def _on_a_gpu(work: Callable[[Backend], Any]) -> Any:
    from srtsearch.cluster.mapping import on_a_gpu

    try:
        return on_a_gpu(work)
    except SrtsearchError as error:
        log.warning("The final fit moves to the CPU: %s", error)
        return here(work)


def make_search(config: SearchConfig, stored: Sequence[Trial]) -> Search:
    lattice, races = config.lattice, config.races
    opening: Opening
    if config.method == "grid":
        opening, budget = GridOpening(lattice, races), None
    else:
        # Optuna takes a while to import, and the grid has no need of it.
        from srtsearch.search.bayes import BayesOpening

        # A race retraces its opening, and has the budget for each coupling.
        started = [] if races else [trial.pair for trial in stored]
        budget = config.budget * (len(lattice.coupling) if races else 1)
        opening = BayesOpening(lattice, config.budget, config.seed, started, config.sampler, races)
    goal = Goal(lattice, config.folds, config.rule if races else None, budget)
    return Search(opening, goal, first_folds(stored, config.folds))


def check_sampler(config: SearchConfig) -> None:
    name, module = config.sampler, SAMPLERS[config.sampler].needs
    if config.method == "bayes" and module and not find_spec(module):
        raise InputError(
            f"search.sampler: {name} needs {module}; install srtsearch with the extra [{name}]"
        )
