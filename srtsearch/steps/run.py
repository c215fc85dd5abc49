"""`run`: search, select and fit."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from srtsearch.cluster.address import cluster_address
from srtsearch.config.loading import (
    Bands,
    ConfigLike,
    Overrides,
    PathLike,
    load_config,
    with_options,
)
from srtsearch.config.schema import Config
from srtsearch.kernels.backend import Backend
from srtsearch.loading.recipes import output_folder
from srtsearch.messages import log
from srtsearch.report.console import Count, progress_display, warn_of_flags
from srtsearch.search.evaluator import Effort
from srtsearch.steps.result import Result
from srtsearch.steps.resume import Opened, open_bands, with_guides
from srtsearch.steps.searches import check_sampler, workload
from srtsearch.steps.sweep import Sweeper
from srtsearch.steps.variants import in_turn
from srtsearch.steps.workers import connected
from srtsearch.store.folder import SweepFolder
from srtsearch.tracking.tracker import tracking

if TYPE_CHECKING:
    from srtsearch.cluster.workers import Workers


def run(
    config: ConfigLike,
    *,
    out: PathLike = "runs",
    name: str | None = None,
    band: Bands = None,
    method: str | None = None,
    overrides: Overrides = None,
) -> dict[str, Result]:
    """Choose mu, gamma and any alternatives by cross-validation, and return each band's result.

    Called again, it resumes or extends the sweep, and repeats no finished trial.

    Args:
        config: A YAML file, a mapping with the same keys, or a gammapy `MapDataset`. In a mapping,
            an array, an image HDU or an `NDData` can stand for any image file, a `Quantity` for a
            number, and a `SkyCoord` for a position.
        out: The output folder, which also holds the MLflow store.
        name: The sweep's folder within `out`; by default `<config name>-<method>`.
        band: One band's name, or several; by default all. Their guides are swept too.
        method: "grid" or "bayes", in place of the configuration's `search.method`.
        overrides: Values for dotted keys, such as `{"search.folds": 3}`.

    Raises:
        InputError: The input cannot be used. Nothing has been changed.
        SrtsearchError: The sweep could not be finished. Its finished trials are kept.
    """
    settings = load_config(config, with_options(overrides, {"search.method": method}))
    search = settings.search
    folder = output_folder(out, name, f"{settings.name}-{search.label}")
    names = with_guides(settings, band)
    # Refused before anything is written.
    cluster_address(settings.compute.address)
    check_sampler(search)
    with ExitStack() as stack:
        # A new folder is only made once the input has proved good.
        if existed := folder.path.exists():
            stack.enter_context(folder.locked())
        opened = open_bands(folder, settings, names)
        if not existed:
            stack.enter_context(folder.locked())
            if folder.manifest_path.exists():
                opened = open_bands(folder, settings, names)
        opened.record_in(folder)
        opened.announce(settings)
        with tracking(folder.path, settings.tracking.uri):
            sweeper = Sweeper(folder, opened.recipes_in_order(settings), is_alone=True)
            if sweeper.lacks_trials:
                results = _on_workers(folder, settings, opened, sweeper)
            else:
                opened.store_variants(folder, in_turn)
                log.info("All %d trials are done already", _count(sweeper).done)
                results = sweeper.finish(None)
            sweeper.summarise()
    results = {name: results[name] for name in names}
    warn_of_flags(results)
    return results


def _on_workers(
    folder: SweepFolder, config: Config, opened: Opened, sweeper: Sweeper
) -> dict[str, Result]:
    search, (done, planned, _) = config.search, _count(sweeper)
    work, lacking = workload(opened.bands, search), planned - done
    variants = max(len(recipe.space) for _, recipe in opened.bands)
    address = cluster_address(config.compute.address)
    with connected(address, config.compute, work.shared_bytes(variants), lacking) as workers:
        layout = workers.layout_for(work, Effort.of(work, lacking, variants))
        opened.store_variants(folder, partial(_on_cores, workers, work.worker_bytes))
        about = "about " if search.races or variants > 1 else ""
        log.info("Running %s%d of %d trials on %s", about, lacking, planned, layout)
        with progress_display("trials", partial(_count, sweeper)) as on_progress:
            return sweeper.finish(workers, on_progress)


def _count(sweeper: Sweeper) -> Count:
    return Count.of_trials(sweeper.queues.values())


def _on_cores(
    workers: "Workers", data_bytes: int, work: Callable[[Any], Any], items: Sequence[Any]
) -> list[Any]:
    done = dict(workers.map(partial(_without_backend, work), items, workers.core(data_bytes)))
    return [done[place] for place in range(len(items))]


def _without_backend(work: Callable[[Any], Any], _: Backend, item: Any) -> Any:
    return work(item)
