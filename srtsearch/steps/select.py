"""`select`: choose again from a sweep's stored trials."""

from srtsearch.analysis.result import Result
from srtsearch.errors import InputError
from srtsearch.inputs.loading import chosen_bands
from srtsearch.outputs.stored_band import read_band
from srtsearch.outputs.stored_sweep import open_sweep, stored_search
from srtsearch.search.rules import RULES
from srtsearch.steps.common import Bands, PathLike, warn_of_flags
from srtsearch.steps.conclude import conclude
from srtsearch.tracking.tracker import tracking


def select(sweep: PathLike, rule: str | None = None, *, band: Bands = None) -> dict[str, Result]:
    """Apply a rule to a sweep's trials, rewrite its results, and return them by band.

    `sweep` is the sweep's folder; the original input files are not needed. `rule` is one of
    "one-se", "one-sd", "paired-se" and "min"; by default, the one that it was run with.
    """
    if rule is not None and rule not in RULES:
        raise InputError(f"rule: expected one of {', '.join(RULES)}, got {rule!r}")
    folder, manifest = open_sweep(sweep)
    with folder.locked():
        names = chosen_bands(list(manifest.bands), band)
        bands = [read_band(folder.observation_path(name)) for name in names]
        results = {}
        with tracking(folder.path, manifest.config["tracking"]["uri"]):
            for each in bands:
                record = manifest.bands[each.name]
                search = stored_search(record).model_copy(update={"rule": rule} if rule else {})
                results[each.name] = conclude(folder, each, search, record.solver, {})
    warn_of_flags(results)
    return results
