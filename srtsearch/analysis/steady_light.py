"""How much of a source's steady light could be the nebula's, and the other way round.

No photons tell a point from a nebula that is small enough, so a score cannot decide this. The fit
continues the nebula smoothly beneath each source, and these are the ways in which that can fail.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from srtsearch.analysis.ranges import Z_90, Sky
from srtsearch.instrument.psf import Box, box_around, radii, shift_and_blur
from srtsearch.verdict.fit import Fit

# In sigmas: how far a Gaussian is followed.
REACH = 5


class _Core(NamedTuple):
    """A round knot of unit flux at a source, as wide as the PSF's core, and its area in pixels."""

    box: Box
    image: np.ndarray
    area: float


def traded_skies(fit: Fit, sky: Sky) -> Iterator[list[Sky]]:
    """Yield, for each source, the sky in which it has least light and that in which it has most."""
    observation = fit.observation
    steady = fit.detected.min(axis=1) / observation.source_efficiency
    for index, position in enumerate(observation.sources):
        core = _core(fit, index)
        beneath = core.area * float((fit.nebula[core.box] * core.image).sum())
        # The nebula may have a cusp or a hole there. What pulses is the source's for certain.
        lost = min(beneath + _unseen_knot(fit, index, steady[index]), steady[index])
        least, most = _traded(sky, index, core, lost), _traded(sky, index, core, -beneath)
        if not observation.observed[position.within(observation.shape).pixel]:
            most.fluxes[index] = max(_most_by_wings(fit, index), most.fluxes[index])
        yield [least, most]


def _core(fit: Fit, index: int) -> _Core:
    observation = fit.observation
    # On a grid even a point has an area.
    variance, position = observation.core_width**2 + 0.5, observation.sources[index]
    box = box_around(position, REACH * variance**0.5, observation.shape)
    y, x = np.ogrid[box]
    image = np.exp(-((y - position.y) ** 2 + (x - position.x) ** 2) / (2 * variance))
    return _Core(box, image / image.sum(), 2 * np.pi * variance)


def _traded(sky: Sky, index: int, core: _Core, flux: float) -> Sky:
    nebula, fluxes = sky.nebula.copy(), sky.fluxes.copy()
    nebula[core.box] = (nebula[core.box] + flux * core.image).clip(min=0)
    fluxes[index] -= flux
    return Sky(nebula, fluxes)


def _unseen_knot(fit: Fit, index: int, steady: float) -> float:
    """Return the flux of such a knot that photon noise or the PSF's usual error would hide."""
    observation = fit.observation
    box = observation.stamps[index][0]
    point = fit.field.point(observation.sources[index], box).clip(min=0)
    change = (shift_and_blur(point, (0, 0), observation.core_width) - point) * (point > 0)
    information = (change**2 / np.maximum(fit.model[box], 1e-9))[fit.model[box] > 0].sum()
    # The knot doubles the variance of its share of the light, and so adds half that to the width.
    by_the_psf = 2 * fit.psf_error.usual * steady
    return float(Z_90 * np.hypot((information + 1e-300) ** -0.5, by_the_psf))


def _most_by_wings(fit: Fit, index: int) -> float:
    """Return the flux at which even rather weak wings would be all the counts of some ring."""
    observation = fit.observation
    box, stamp = observation.stamps[index]
    unit = np.tensordot(observation.weight.sum(axis=1), stamp.clip(min=0), 1)
    radius = radii(fit.seen.shape, observation.sources[index])
    rings = (3 * np.log1p(radius[box])).astype(int).ravel()
    seen, wings = (np.bincount(rings, each.ravel()) for each in (fit.seen[box], unit))
    most = (seen + 2 * np.sqrt(seen + 1))[wings > 0] / wings[wings > 0]
    return float(most.min() * (1 + 3 * fit.psf_error.usual))
