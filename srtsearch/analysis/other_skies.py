"""The other skies that a fit's photons would do with, from which its ranges are made."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from srtsearch.analysis.assumptions import Allowed
from srtsearch.analysis.ranges import RangeBuilder, Ranges, Sky
from srtsearch.analysis.resampling import Uncertainty, matched_sources
from srtsearch.analysis.steady_light import traded_skies
from srtsearch.calibration.levels import fit_levels
from srtsearch.data.band import Band
from srtsearch.model.cost import Cost
from srtsearch.verdict.fit import Fit, rough_solution
from srtsearch.verdict.ranges import STEADY_LIGHT

# Enough to know the noise to a quarter of itself. `uncertainty` makes more.
REFITS = 8


def ranges_of(
    band: Band,
    fit: Fit,
    analysis: Mapping,
    regions: Mapping[str, np.ndarray],
    allowed: Sequence[Allowed],
    uncertainty: Uncertainty | None,
) -> Ranges:
    """`analysis` has the fit's measurements, and `allowed` is sorted by key."""
    sky = _sky(band, fit)
    builder = RangeBuilder(band, sky, analysis["axis_angle"], regions)
    if uncertainty and uncertainty.draws is not None and uncertainty.source_draws is not None:
        builder.add_refits(list(map(Sky, uncertainty.draws, uncertainty.source_draws)))
    else:
        builder.add_refits([_sky(band, each) for each in _refits(fit)])
    for skies in traded_skies(fit, sky):
        builder.add_extremes(STEADY_LIGHT, skies)
    for key, alike in groupby(allowed, lambda each: each.key):
        builder.add_extremes(key, (_sky(band, _fit_under(each, fit)) for each in alike))
    return builder.ranges(has_sizes=any(analysis["fwhm_pixels"].values()))


def _refits(fit: Fit) -> Iterator[Fit]:
    """Fit counts that are drawn from the model. Only a free background is found anew."""
    observation = fit.observation
    expected = fit.cube * observation.mask[:, None]
    for index in range(REFITS):
        drawn = replace(observation, counts=np.random.default_rng(index).poisson(expected))
        if not drawn.counts.any():
            drawn = observation
        if observation.free_backgrounds:
            drawn = fit_levels(drawn, (), fit.calibration.lowered).observation
        yield fit.adjusted(drawn)


def _fit_under(allowed: Allowed, fit: Fit) -> Fit:
    problem = allowed.method.problem(allowed.band.observation, fit.cost.problem.backend)
    cost = Cost.of(problem, *allowed.pair)
    return Fit(allowed.band.calibration, allowed.method, cost, rough_solution(cost, None))


def _sky(band: Band, fit: Fit) -> Sky:
    """Return a fit's sky, with its sources in the order of the band's."""
    own, widths = fit.observation, np.diff(band.phases)[:, 0]
    fluxes = np.average(fit.detected, axis=1, weights=widths) / own.source_efficiency
    matched = fluxes
    if own.sources != band.observation.sources:
        matched = matched_sources(fluxes, own, band.observation)
    return Sky(fit.nebula, matched, float(fluxes.sum() - matched.sum()))
