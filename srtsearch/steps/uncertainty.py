"""`uncertainty`: error bars for a finished sweep, and tests of its nebula and its features."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from srtsearch import limits
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.detection import NullTest, significance
from srtsearch.analysis.features import Outcome
from srtsearch.analysis.regions import fingerprint
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.analysis.result import Deconvolution
from srtsearch.cluster.address import UNSET, cluster_address
from srtsearch.config.loading import Bands, PathLike
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import ComputeConfig
from srtsearch.errors import InputError
from srtsearch.loading.recipes import fitter_for, regions_of
from srtsearch.messages import log, tell_notes
from srtsearch.report.console import warn_of_flags
from srtsearch.search.trial import Pair
from srtsearch.steps.conclude import conclude, revisiting
from srtsearch.steps.result import Result
from srtsearch.steps.sweep import workers, workload
from srtsearch.store.folder import stored_selection
from srtsearch.verdict.words import CHOSEN_BY_EYE

if TYPE_CHECKING:
    from srtsearch.cluster.resources import Layout

T = TypeVar("T")


def uncertainty(
    sweep: PathLike,
    *,
    band: Bands = None,
    resamples: int = 100,
    nulls: int = 999,
    address: str = UNSET,
) -> dict[str, Result]:
    """Add errors and tests to a sweep's results, sharpen their ranges, and return them by band.

    One test is against no nebula at all. Each region in `analysis.tested` gets another, against
    the same image with that region smoothly filled in. Each gives a p-value and sigmas, and below
    3 sigma an upper limit.

    Args:
        sweep: The sweep's folder.
        band: One band's name, or several; by default all.
        resamples: How many refits the errors rest on. With n, they are good to `1 / sqrt(2 n)`.
        nulls: How many observations a test simulates. No p-value is below `1 / (nulls + 1)`.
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
                estimate = partial(_estimate, layout, resamples, nulls)
                recipe = recipe.with_rule(rules[each.name])
                results[each.name] = conclude(folder, each, recipe, estimate=estimate)
    warn_of_flags(results)
    return results


def _estimate(
    layout: "Layout",
    resamples: int,
    nulls: int,
    band: CalibratedBand,
    recipe: BandRecipe,
    result: Deconvolution,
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
    test = NullTest(band.observation, band.calibration, seed)
    p_value, sigmas = significance(test.observed, _simulated(test, nulls, layout))
    errors = Uncertainty.of(draws, p_value, nulls, np.diff(band.phases)[:, 0])
    outcomes = _outcomes(layout, band, recipe, nulls, pair._replace(mu=result.rules["min"][0]))
    return replace(
        errors,
        sigmas=sigmas,
        features={key: each.p_value for key, each in outcomes.items() if each.p_value},
        outcomes={key: each._asdict() for key, each in outcomes.items()},
    )


def _outcomes(
    layout: "Layout", band: CalibratedBand, recipe: BandRecipe, nulls: int, pair: Pair
) -> dict[str, Outcome]:
    shares, tested = regions_of(band, recipe), recipe.analysis.tested
    if not (names := list(shares if tested is None else tested)):
        return {}
    tests, outcomes = fitter_for(band, recipe).feature_tests(pair, recipe.search.seed), {}
    for name in names:
        log.info("%s: testing %s", band.name, name)
        outcome = tests.outcome(shares[name], nulls, lambda test: _simulated(test, nulls, layout))
        outcomes[fingerprint(shares[name])] = outcome
    tell_notes(band.name, [CHOSEN_BY_EYE])
    return outcomes


def _simulated(test: Callable[[Sequence[int]], list[T]], nulls: int, layout: "Layout") -> list[T]:
    from srtsearch.cluster.mapping import spread

    # The nulls are too little work for a GPU.
    return spread(lambda indices, _: test(indices), nulls, replace(layout, cpu=1, gpu=0))
