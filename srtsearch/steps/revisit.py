"""What the steps that work on a finished sweep share."""

from collections.abc import Iterator
from contextlib import contextmanager

from srtsearch.inputs.band import Band
from srtsearch.inputs.loading import chosen_bands
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs.folder import SweepFolder
from srtsearch.outputs.stored_band import read_band
from srtsearch.outputs.stored_sweep import open_sweep, stored_recipe
from srtsearch.steps.common import Bands, PathLike
from srtsearch.steps.conclude import write_report
from srtsearch.tracking.tracker import tracking


@contextmanager
def revisiting(
    sweep: PathLike, wanted: Bands
) -> Iterator[tuple[SweepFolder, list[tuple[Band, Recipe]]]]:
    """Yield the locked folder and its stored bands; afterwards, renew the report and MLflow."""
    folder, manifest = open_sweep(sweep)
    with folder.locked():
        bands = [
            (read_band(folder.observation_path(name)), stored_recipe(manifest.bands[name]))
            for name in chosen_bands(list(manifest.bands), wanted)
        ]
        with tracking(folder.path, manifest.config["tracking"]["uri"]):
            yield folder, bands
            write_report(folder, *(recipe for _, recipe in bands))
