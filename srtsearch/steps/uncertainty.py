"""`uncertainty`: error bars for a finished sweep, and a test for any nebula at all."""

import numpy as np

from srtsearch.analysis.detection import NullTest
from srtsearch.analysis.fitter import Fitter
from srtsearch.analysis.measurements import frame_of
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.analysis.result import Result
from srtsearch.cluster.session import LOCAL, ray_session
from srtsearch.errors import InputError
from srtsearch.inputs import limits
from srtsearch.inputs.band import Band
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs.atomic import write_files
from srtsearch.outputs.stored_sweep import stored_pair, stored_selection
from srtsearch.outputs.stored_uncertainty import uncertainty_bytes
from srtsearch.search.trial import Pair
from srtsearch.steps.common import Bands, PathLike, log, warn_of_flags
from srtsearch.steps.conclude import conclude
from srtsearch.steps.revisit import revisiting


def uncertainty(
    sweep: PathLike,
    *,
    band: Bands = None,
    resamples: int = 100,
    nulls: int = 999,
    address: str = LOCAL,
) -> dict[str, Result]:
    """Add errors and a p-value to a sweep's results, and return them by band.

    Args:
        sweep: The sweep's folder.
        band: One band's name, or several; by default all.
        resamples: How many refits the errors rest on. With n, they are good to `1 / sqrt(2 n)`.
        nulls: How many observations without a nebula are simulated for the p-value.
        address: A Ray cluster to spread the work over, as in `compute.address`.
    """
    for name, count in (("resamples", resamples), ("nulls", nulls)):
        if not 2 <= count <= limits.TRIALS:
            raise InputError(f"{name}: must be from 2 to {limits.TRIALS}, got {count}")
    with revisiting(sweep, band) as (folder, bands):
        pairs = {each.name: stored_pair(folder, each.name) for each, _ in bands}
        with ray_session(address, sum(each.observation.nbytes for each, _ in bands)):
            from srtsearch.cluster.preflight import choose_layout

            choose_layout("cpu", 1, None, address == LOCAL)
            for each, recipe in bands:
                log.info("%s: %d resampled fits and %d nulls", each.name, resamples, nulls)
                content = _estimate(each, recipe, pairs[each.name], resamples, nulls)
                write_files({folder.uncertainty_path(each.name): content})
        rules = {each.name: stored_selection(folder, each.name)["rule"] for each, _ in bands}
        results = {
            each.name: conclude(folder, each, recipe.with_rule(rules[each.name]))
            for each, recipe in bands
        }
    warn_of_flags(results)
    return results


def _estimate(band: Band, recipe: Recipe, pair: Pair, resamples: int, nulls: int) -> bytes:
    from srtsearch.cluster.mapping import spread

    result, seed = Fitter(band, recipe).result(pair), recipe.search.seed
    expected, angle = np.nan_to_num(result.model), result.analysis["axis_angle"]
    resampler = Resampler(
        band.observation, expected, pair, recipe.smoothing, frame_of(band), angle, seed
    )
    draws = spread(resampler, resamples)
    if short := sum(not draw.converged for draw in draws):
        log.warning(
            "%s: %d resampled fits stopped short, so the errors may be off", band.name, short
        )
    test = NullTest(band.observation, seed)
    return uncertainty_bytes(
        result, Uncertainty.of(draws, test.p_value(spread(test, nulls)), nulls)
    )
