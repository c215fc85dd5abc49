"""`run`: search, select and fit."""

from contextlib import ExitStack
from itertools import chain

from srtsearch.cluster.address import cluster_address
from srtsearch.config.loading import (
    Bands,
    ConfigLike,
    Overrides,
    PathLike,
    chosen_bands,
    load_config,
    with_options,
)
from srtsearch.config.schema import Config
from srtsearch.loading.guidance import guided
from srtsearch.loading.notes import announce, tell_of_given_mu
from srtsearch.loading.recipes import chosen_model, output_folder
from srtsearch.report.console import warn_of_flags
from srtsearch.report.overview import summarise
from srtsearch.steps.conclude import conclude
from srtsearch.steps.result import Result
from srtsearch.steps.resume import Opened, open_bands
from srtsearch.steps.sweep import check_sampler, sweep
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder
from srtsearch.store.observation import band_bytes
from srtsearch.tracking.tracker import tracking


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
    asked = chosen_bands(list(settings.bands), band)
    names = list(dict.fromkeys([*asked, *chain(*map(settings.guides_of, asked))]))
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
        with tracking(folder.path, settings.tracking.uri):
            results = _in_turn(folder, settings, opened)
            summarise(folder, settings.analysis.report)
    warn_of_flags(results)
    return results


def _in_turn(folder: SweepFolder, config: Config, opened: Opened) -> dict[str, Result]:
    """Sweep and conclude the bands, guides first. A sweep keeps the guide that it began with."""
    results: dict[str, Result] = {}
    bands, recipes = opened.bands, {band.name: recipe for band, recipe in opened.bands}
    while len(results) < len(bands):
        ready = []
        for band, recipe in bands:
            if band.name in results or (recipe.guide and recipe.guide not in results):
                continue
            if recipe.guide and band.observation.guide is None:
                guide, _ = chosen_model(folder, recipe.guide, recipes[recipe.guide])
                band = guided(band, guide, results[recipe.guide])
                write_files({folder.observation_path(band.name): band_bytes(band)})
            ready.append((announce(band), recipe))
            if not recipe.search.lattice.is_automatic:
                tell_of_given_mu(config, band.name, recipe)
        with sweep(folder, config, ready, opened.new_variants) as (failures, runner):
            # The band with most photons comes first, as the others take its axis.
            for band, recipe in sorted(ready, key=lambda each: -each[0].observation.counts.sum()):
                results[band.name] = conclude(folder, band, recipe, failures, runner=runner)
    return {name: results[name] for name in recipes}
