"""`uncertainty`: error bars for a finished sweep, and a test for any nebula at all."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from srtsearch import limits
from srtsearch.analysis.detection import NullTest
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.analysis.result import Result
from srtsearch.cluster.address import UNSET, cluster_address
from srtsearch.config.loading import Bands, PathLike
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import ComputeConfig
from srtsearch.errors import InputError
from srtsearch.messages import log
from srtsearch.readers.band import Band
from srtsearch.report.console import warn_of_flags
from srtsearch.search.trial import Pair
from srtsearch.steps.conclude import conclude, revisiting
from srtsearch.steps.sweep import workers, workload
from srtsearch.store.folder import stored_selection

if TYPE_CHECKING:
    from srtsearch.cluster.resources import Layout


def uncertainty(
    sweep: PathLike,
    *,
    band: Bands = None,
    resamples: int = 100,
    nulls: int = 999,
    address: str = UNSET,
) -> dict[str, Result]:
    """Add errors and a p-value to a sweep's results, and return them by band.

    Args:
        sweep: The sweep's folder.
        band: One band's name, or several; by default all.
        resamples: How many refits the errors rest on. With n, they are good to `1 / sqrt(2 n)`.
        nulls: How many observations without a nebula are simulated for the p-value.
        address: A Ray cluster to spread the work over, as in `compute.address`. GPUs are used
            where they are faster, unless the sweep had `compute.device: cpu`.
    """
    for name, count in (("resamples", resamples), ("nulls", nulls)):
        if not 2 <= count <= limits.TRIALS:
            raise InputError(f"{name}: must be from 2 to {limits.TRIALS}, got {count}")
    with revisiting(sweep, band) as (folder, bands):
        rules = {each.name: stored_selection(folder, each.name)["rule"] for each, _ in bands}
        results = {}
        # The sweep's own cluster may be gone, so its GPUs are no demand.
        on_cpu = folder.manifest().config["compute"]["device"] == "cpu"
        compute = ComputeConfig(device="cpu" if on_cpu else "auto")
        work = workload(bands, bands[0][1].search)
        with workers(cluster_address(address), compute, work, resamples) as (layout, _):
            for each, recipe in bands:
                log.info("%s: %d resampled fits and %d nulls", each.name, resamples, nulls)
                estimate = partial(_estimate, layout, each, recipe, resamples, nulls)
                recipe = recipe.with_rule(rules[each.name])
                results[each.name] = conclude(folder, each, recipe, estimate=estimate)
    warn_of_flags(results)
    return results


def _estimate(
    layout: "Layout", band: Band, recipe: BandRecipe, resamples: int, nulls: int, result: Result
) -> Uncertainty:
    from srtsearch.cluster.mapping import spread

    pair, seed = Pair(result.mu, result.gamma, result.coupling), recipe.search.seed
    expected, angle = np.nan_to_num(result.model), result.analysis["axis_angle"]
    resampler = Resampler(band, expected, pair, recipe.method, angle, seed)
    draws = spread(resampler, resamples, layout)
    if short := sum(not draw.converged for draw in draws):
        log.warning(
            "%s: %d resampled fits stopped short, so the errors may be off", band.name, short
        )
    test = NullTest(band.observation, seed)
    # The nulls' fits are too small for a GPU.
    scores = spread(lambda indices, _: test(indices), nulls, replace(layout, cpu=1, gpu=0))
    return Uncertainty.of(draws, test.p_value(scores), nulls)
