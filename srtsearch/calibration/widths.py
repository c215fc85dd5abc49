"""How much wider than its PSF a bright source is, by less than a pixel.

Left alone, the difference goes into the nebula, and a smoothing that follows the sky then gives it
room to draw more of the source. Only the source's own image is widened, never the PSF.
"""

from collections.abc import Collection

import numpy as np
from scipy import optimize, special

from srtsearch.calibration.evidence import fit_linear, fit_terms
from srtsearch.calibration.locate import ODDS, SourceFit
from srtsearch.calibration.neighbourhood import (
    ALL,
    REACH,
    SMOOTHEST,
    UNKNOWN,
    WIDTHS,
    Field,
    Neighbourhood,
    Source,
)
from srtsearch.calibration.pulse import LightCurve
from srtsearch.calibration.stars import measured_sources
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import shift_and_blur

# Sigmas in pixels: of a usual blur, and of the widest. More could be a nebula that pixels resolve.
USUAL, WIDEST = 0.5, 0.7
# With fewer photons, no blur shows.
PHOTONS = 200
# The PSF's errors are what is measured here, so little is allowed for them.
DOUBT = 0.05
# The usual flux of a knot under the source, over the source's.
KNOT = 0.1


def find_blurs(observation: Observation, chosen: Collection[int]) -> dict[int, float]:
    """The blur of each chosen source that is bright enough to show one; 0 if it does not."""
    if not chosen:
        return {}
    field = Field(observation)
    sources = measured_sources(field)
    light, blurs = field.light(sources), {}
    floor = field.floor(light)
    for index in chosen:
        own = field.light([sources[index]])
        if own.sum() > PHOTONS:
            others = (light - own).clip(min=0)
            near = Neighbourhood(field, sources[index].position, others, floor, DOUBT)
            blurs[index] = _blur_of(near, sources[index])
    return blurs


def pulsar_blur(observation: Observation, curve: LightCurve) -> float:
    """The first source's, from its pulsed image, in which no nebula can pass for one."""
    position, fit = observation.sources[0], SourceFit(observation, curve)
    centre, whole = np.array(position), (slice(0, None),) * 2
    misfits = [fit.misfit(detector, centre) for detector in range(len(observation.mask))]
    point = observation.stamp(position, whole).clip(min=0)

    def chi2(blur: float) -> float:
        images = (shift_and_blur(each, (0, 0), blur) for each in point)
        return sum(misfit(image) for misfit, image in zip(misfits, images, strict=True))

    best = optimize.minimize_scalar(chi2, bounds=(0, WIDEST), options={"xatol": 0.01})
    is_significant = chi2(0) - best.fun > special.chdtri(1, 1 / ODDS)
    return round(float(best.x), 2) if is_significant else 0.0


def _blur_of(near: Neighbourhood, source: Source) -> float:
    """To first order around a smooth nebula, so that the nebula cannot turn into the source."""
    image = source.flux * near.point(source.position)
    point = near.source(image, [])
    smooth = fit_terms(near.counts, [*near.sky(SMOOTHEST), point])
    image *= np.exp(UNKNOWN * smooth.unknowns[-1].item())
    terms, parts = [*near.sky(ALL), point], [each[0] for each in smooth.counts]
    nebula, *others = (part[:, None] * term.slopes for part, term in zip(parts, terms, strict=True))
    residual, variance = near.counts - sum(parts), (near.counts + sum(parts)) / 2

    # The nebula may have any texture, and under the source no knot, or one that pixels resolve.
    widths = WIDTHS[(WIDTHS > 2 * WIDEST) & (REACH * near.field.core / 2 + 1 > WIDTHS)]
    blobs = (near.blob(KNOT * image, width) for width in widths)
    knots = [blob.usual[:, None] * blob.slopes for blob in blobs]
    knots.append(0 * knots[0])
    shapes = [np.tile(nebula, (len(knots), 1, 1)), np.repeat(knots, len(nebula), axis=0), *others]
    widening = near.binned([shift_and_blur(image, (0, 0), USUAL) - image]).T
    evidence, amounts = fit_linear(residual, variance, [widening, *shapes])
    if amounts[0] < 0 or evidence < fit_linear(residual, variance, shapes)[0]:
        return 0.0
    return round(min(USUAL * float(np.sqrt(amounts[0])), WIDEST), 2)
