"""`run`: search, select and fit."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from srtsearch.analysis.result import Result
from srtsearch.cluster.address import cluster_address
from srtsearch.config.identity import band_identity
from srtsearch.config.loading import ConfigLike, chosen_bands, load_config
from srtsearch.config.recipe import REVISION, BandRecipe
from srtsearch.config.schema import Config
from srtsearch.errors import InputError
from srtsearch.readers.band import Band
from srtsearch.steps import common
from srtsearch.steps.common import Bands, Overrides, PathLike
from srtsearch.steps.conclude import conclude, write_report
from srtsearch.steps.load import load_bands
from srtsearch.steps.sweep import sweep
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder, check_unchanged, earlier_manifest
from srtsearch.store.observation import band_bytes, read_band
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
    """Choose mu and gamma by cross-validation, and return each band's result by name.

    Called again, it resumes or extends the sweep, and repeats no finished trial.

    Args:
        config: A YAML file, or a mapping with the same keys. In a mapping, a NumPy array or
            an astropy image HDU can stand for any image file.
        out: The output folder, which also holds the MLflow store.
        name: The sweep's folder within `out`; by default `<config name>-<method>`.
        band: One band's name, or several; by default all.
        method: "grid" or "bayes", in place of the configuration's `search.method`.
        overrides: Values for dotted keys, such as `{"search.folds": 3}`.

    Raises:
        InputError: The input cannot be used. Nothing has been changed.
        SrtsearchError: The sweep could not be finished. Its finished trials are kept.
    """
    settings = load_config(config, common.with_options(overrides, {"search.method": method}))
    folder = common.output_folder(out, name, f"{settings.name}-{settings.search.method}")
    names = chosen_bands(list(settings.bands), band)
    # Refused before anything is written.
    cluster_address(settings.compute.address)
    with ExitStack() as stack:
        # A new folder is only made once the input has proved good.
        if existed := folder.path.exists():
            stack.enter_context(folder.locked())
        bands, files = _open(folder, settings, names)
        if not existed:
            stack.enter_context(folder.locked())
            if folder.manifest_path.exists():
                bands, files = _open(folder, settings, names)
        write_files(files)
        with tracking(folder.path, settings.tracking.uri):
            announced = [(common.announce(each), how) for each, how in bands]
            with sweep(folder, settings, announced) as (failures, runner):
                results = {
                    each.name: conclude(folder, each, how, failures, runner=runner)
                    for each, how in bands
                }
            write_report(folder, settings.recipe())
    common.warn_of_flags(results)
    return results


def _open(
    folder: SweepFolder, config: Config, names: Sequence[str]
) -> tuple[list[tuple[Band, BandRecipe]], Mapping[Path, bytes]]:
    """The bands, as stored if the sweep has them already, and the files that record this run."""
    earlier = earlier_manifest(folder, config.search.method)
    recipes = {name: common.recipe_for(config, name, earlier) for name in names}
    for name, recipe in recipes.items():
        check_unchanged(folder, earlier, name, band_identity(config, name, recipe.revision))
        if recipe.revision < REVISION and not folder.observation_path(name).exists():
            raise InputError(
                f"{folder.observation_path(name)}: missing, and this release would calibrate the "
                "input otherwise than the stored trials had it; restore the file, or choose "
                "another --name"
            )
    kept = [
        n for n in names if earlier and n in earlier.bands and folder.observation_path(n).exists()
    ]
    fresh = {band.name: band for band in load_bands(config, [n for n in names if n not in kept])}
    files = {folder.observation_path(name): band_bytes(band) for name, band in fresh.items()}
    bands = [fresh.get(name) or read_band(folder.observation_path(name)) for name in names]
    notes = {band.name: band.notes for band in bands}
    files[folder.manifest_path] = common.manifest_bytes(
        config.search.method, config, notes, earlier
    )
    return [(band, recipes[band.name]) for band in bands], files
