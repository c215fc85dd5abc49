"""`load`: a finished sweep's results, as they were written."""

from pathlib import Path

from srtsearch.config.loading import Bands, PathLike, chosen_bands
from srtsearch.errors import InputError
from srtsearch.loading.stored import stored_result
from srtsearch.steps.result import Result, public
from srtsearch.store.folder import SweepFolder


def load(sweep: PathLike, *, band: Bands = None) -> dict[str, Result]:
    """Return a sweep's results by band, with their errors. Nothing is fitted, and nothing written.

    `sweep` is the folder that `run` or `fit` has made. By default, a band that has no result yet
    is left out.
    """
    folder = SweepFolder(Path(sweep).expanduser().absolute())
    names = chosen_bands(list(folder.manifest().bands), band)
    finished = [
        name
        for name in names
        if folder.result_path(name).exists() or folder.selection_path(name).exists()
    ]
    if not finished or (band and finished != names):
        lacking = next(name for name in names if name not in finished)
        raise InputError(f"{sweep}: band {lacking} has no result yet; finish its run")
    return {name: public(stored_result(folder, name)) for name in finished}
