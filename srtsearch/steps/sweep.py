"""Running the trials that a sweep's folder still lacks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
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
from srtsearch.search.trial import CONFIGURED, Task, Trial, by_variant, model_name
from srtsearch.search.variants import Variants
from srtsearch.steps.variants import Mapper, NewVariants, in_turn, stored_variants
from srtsearch.store.folder import SweepFolder
from srtsearch.store.trials import append_trial, reopen_trials

if TYPE_CHECKING:
    from srtsearch.cluster.resources import Layout


@contextmanager
def sweep(
    folder: SweepFolder,
    config: Config,
    bands: Sequence[tuple[CalibratedBand, BandRecipe]],
    new: Mapping[str, NewVariants],
) -> Iterator[tuple[Mapping[Task, str], Runner]]:
    """Run all bands on one Ray start. Yield the trials that kept failing, and where to fit next.

    `new` has, by band, the variants that are yet to be calibrated.
    """
    search, address = config.search, cluster_address(config.compute.address)
    stored, searches = {}, {}
    for band, recipe in bands:
        stored[band.name] = reopen_trials(folder.trials_path(band.name), len(recipe.variants) > 1)
        searches[band.name] = make_search(recipe.search, stored[band.name], recipe.space)
    queue = TrialQueue(
        searches,
        search.folds,
        stored,
        lambda band, trial: append_trial(folder.trials_path(band), trial),
        search.score,
    )

    def store_new_variants(mapper: Mapper) -> None:
        for band, _ in bands:
            if band.name in new:
                log.info("%s: calibrating %d variant(s)", band.name, len(new[band.name].bands))
                new[band.name].store(folder, band, mapper)

    if queue.is_finished:
        store_new_variants(in_turn)
        log.info("All %d trials are done already", queue.done)
        yield {}, here
        return
    lacking, variants = queue.planned - queue.done, max(len(recipe.space) for _, recipe in bands)
    with workers(address, config.compute, workload(bands, search), lacking, variants) as cluster:
        # These import Ray, which the session has to set up first.
        from srtsearch.cluster.mapping import on_cores
        from srtsearch.cluster.tuning import run_trials

        layout, scratch = cluster
        store_new_variants(partial(on_cores, layout=layout, what="calibration"))
        models = {band.name: stored_variants(folder, band, recipe) for band, recipe in bands}
        groundwork = {
            model_name(name, variant): folder.groundwork(name, variant)
            for name in models
            for variant in models[name]
        }
        about = "about " if search.races or variants > 1 else ""
        log.info("Running %s%d of %d trials on %s", about, lacking, queue.planned, layout)
        with progress_display(queue) as on_progress:
            work = workload(bands, search, models)
            run_trials(queue, work, layout, scratch, on_progress, groundwork=groundwork)
        if layout.gpu:
            yield queue.failures, _on_a_gpu
            return
    yield queue.failures, here


def is_finished(recipe: BandRecipe, stored: Sequence[Trial]) -> bool:
    """Tell whether a band's search would ask for no trial beyond these."""
    searches = {"": make_search(recipe.search, stored, recipe.space)}
    return TrialQueue(searches, recipe.search.folds, {"": stored}, lambda *_: None).is_finished


def workload(
    bands: Sequence[tuple[CalibratedBand, BandRecipe]],
    search: SearchConfig,
    variants: Mapping[str, Mapping[str, CalibratedBand]] | None = None,
) -> Workload:
    """`variants` has all of each band's. Without it, the bands are only as configured."""
    observations, methods, calibrations = {}, {}, {}
    for band, recipe in bands:
        for variant, own in (variants[band.name] if variants else {CONFIGURED: band}).items():
            name = model_name(band.name, variant)
            observations[name], calibrations[name] = own.observation, own.calibration
            methods[name] = recipe.of_variant(variant).method if variants else recipe.method
    return Workload(observations, search.folds, search.seed, methods, calibrations)


@contextmanager
def workers(
    address: str, compute: ComputeConfig, work: Workload, tasks: int, variants: int = 1
) -> Iterator[tuple["Layout", Path]]:
    """Yield the cluster's layout and a scratch folder, while Ray is connected."""
    # Variants share their counts.
    size = sum(
        variants * each.nbytes - (variants - 1) * each.counts.nbytes
        for each in work.observations.values()
    )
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


def make_search(
    config: SearchConfig, stored: Sequence[Trial], variants: Variants | None = None
) -> Search:
    lattice, races, variants = config.lattice, config.races, variants or Variants()
    opening: Opening
    if config.method == "grid":
        opening, budget = GridOpening(lattice, races, variants), None
    else:
        # Optuna takes a while to import, and the grid has no need of it.
        from srtsearch.search.bayes import BayesOpening

        # A race retraces its opening, as does a search among variants.
        is_retraced = races or len(variants) > 1
        started = [] if is_retraced else [trial.pair for trial in stored if not trial.variant]
        budget = config.budget * (len(lattice.coupling) if races else 1)
        opening = BayesOpening(
            lattice, config.budget, config.seed, started, config.sampler, races, variants
        )
    goal = Goal(lattice, config.folds, config.rule if races else None, budget, variants)
    return Search(opening, goal, by_variant(stored, config.folds))


def check_sampler(config: SearchConfig) -> None:
    name, module = config.sampler, SAMPLERS[config.sampler].needs
    if config.method == "bayes" and module and not find_spec(module):
        raise InputError(
            f"search.sampler: {name} needs {module}; install srtsearch with the extra [{name}]"
        )
