"""`run`: search, select and fit."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from srtsearch.analysis.result import Result
from srtsearch.inputs.assemble import load_band
from srtsearch.inputs.band import Band
from srtsearch.inputs.config import Config
from srtsearch.inputs.loading import ConfigLike, chosen_bands, load_config
from srtsearch.outputs.atomic import write_files
from srtsearch.outputs.folder import SweepFolder
from srtsearch.outputs.manifest import check_unchanged, earlier_manifest, new_manifest
from srtsearch.outputs.stored_band import band_bytes, read_band
from srtsearch.steps import common
from srtsearch.steps.common import Bands, Overrides, PathLike
from srtsearch.steps.conclude import conclude, write_report
from srtsearch.steps.sweep import sweep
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
            failures = sweep(folder, settings, [common.announce(each) for each in bands])
            results = {each.name: conclude(folder, each, settings, failures) for each in bands}
            write_report(folder, settings)
    common.warn_of_flags(results)
    return results


def _open(
    folder: SweepFolder, config: Config, names: Sequence[str]
) -> tuple[list[Band], Mapping[Path, bytes]]:
    """The bands, as stored if the sweep has them already, and the files that record this run."""
    earlier = earlier_manifest(folder, config.search.method)
    bands, files = [], {}
    for name in names:
        path = folder.observation_path(name)
        if earlier:
            check_unchanged(folder, earlier, config, name)
        if earlier and name in earlier.bands and path.exists():
            bands.append(read_band(path))
        else:
            bands.append(load_band(config, name))
            files[path] = band_bytes(bands[-1])
    notes = {band.name: band.notes for band in bands}
    manifest = new_manifest(config.search.method, config, notes, earlier)
    files[folder.manifest_path] = manifest.to_bytes()
    return bands, files
