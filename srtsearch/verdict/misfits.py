"""Where a fit's counts are not those that were seen."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from srtsearch.instrument.psf import radii
from srtsearch.kernels.threads import in_order
from srtsearch.verdict.finding import Cause, Place
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.goodness import goodness_of_fit, residual_sigmas

# A patch misfits from these sigmas, and the whole field from those of its deviance; either only
# if it is also off by this share.
PATCH_SIGMAS, DEVIANCE_SIGMAS, SHARE = 6.0, 5.0, 0.1
# Patches are so many cores wide.
WIDTHS = (1, 2, 4, 8)
MOST = 20
# An excess of up to so many cores may be a star, if it has so many times the counts around it.
COMPACT, STANDS_OUT = 8.0, 2.0


class Misfit(NamedTuple):
    """A patch of the field where the counts depart from the model; without a place, all of it.

    Attributes:
        sigmas: Its significance, which is negative for a deficit.
        peak, width: The index, and the sigma of the blur, at which it shows most.
        looks_like: A cause, by where the patch lies and how it looks.
    """

    sigmas: float
    place: Place | None = None
    peak: tuple[int, int] = (0, 0)
    width: float = 0.0
    looks_like: Cause | None = None

    def __str__(self) -> str:
        if not self.place:
            return f"The model does not fit: its deviance is {self.sigmas:.0f} sigma too high."
        kind = "excess" if self.sigmas > 0 else "deficit"
        return f"The counts show a {abs(self.sigmas):.0f} sigma {kind}."

    def is_mended_in(self, fit: Fit) -> bool:
        """Tell whether half of it is gone, and what is left is no misfit or far less of one."""
        if not self.place:
            return _scatter_sigmas(fit) < self.sigmas / 2
        sigmas, share = residual_sigmas(fit.seen, fit.model, self.width)
        near = radii(sigmas.shape, self.peak) <= self.width
        left = np.abs(sigmas * (np.abs(share) > SHARE / 2))[near].max()
        return bool(left < max(abs(self.sigmas) / 2, 0.7 * PATCH_SIGMAS))


def misfits_of(fit: Fit) -> list[Misfit]:
    """Return the misfits, the most significant first."""

    def significance(width: float) -> np.ndarray:
        sigmas, share = residual_sigmas(fit.seen, fit.model, width)
        return np.asarray(sigmas * (np.abs(share) > SHARE))

    widths = max(fit.observation.core_width, 1) * np.array(WIDTHS)
    maps = np.array(list(in_order(significance, widths, fit.seen.size)))
    found: list[Misfit] = []
    unclaimed = np.abs(maps) * fit.observation.observed
    while unclaimed.max() > PATCH_SIGMAS and len(found) < MOST:
        scale, y, x = map(int, np.unravel_index(unclaimed.argmax(), maps.shape))
        sigmas, width = float(maps[scale, y, x]), float(widths[scale])
        labels = ndimage.label(maps[scale] / sigmas > min(0.5, 4 / abs(sigmas)))[0]
        patch = labels == labels[y, x]
        place = Place.covering(patch)
        found.append(Misfit(sigmas, place, (y, x), width, _likely_cause(fit, place, sigmas > 0)))
        # A fit makes up for a misfit beside it, with the other sign.
        unclaimed *= ndimage.distance_transform_edt(~patch) > 4 * widths[0] + width
    if not found and (sigmas := _scatter_sigmas(fit)) > DEVIANCE_SIGMAS:
        found.append(Misfit(sigmas))
    return found


def _likely_cause(fit: Fit, place: Place, is_excess: bool) -> Cause:
    inside = place.pixels(fit.seen.shape)
    if fit.source_counts[inside].sum() > fit.model[inside].sum() / 3:
        return Cause.PSF
    if is_excess and _is_starlike(fit, place):
        return Cause.STAR
    # Where the field ends, the detector may well go on.
    inner = ndimage.binary_erosion(fit.observation.in_field, iterations=2, border_value=1)
    if not inner[inside].all():
        return Cause.EDGE
    return Cause.UNKNOWN if is_excess else Cause.GAP


def _is_starlike(fit: Fit, place: Place) -> bool:
    """Tell whether it is compact, stands out, and lies off the nebula's bright part."""
    observation = fit.observation
    radius = radii(fit.seen.shape, place[:2]) / place.major
    middle, ring = (observation.observed & each for each in (radius < 0.4, abs(radius - 1.5) < 0.4))
    if place.major > COMPACT * max(observation.core_width, 1) or not (middle.any() and ring.any()):
        return False
    around, nebula = fit.seen[ring].mean(), fit.nebula_counts
    is_aside = nebula[fit.model > around].sum() - nebula[radius < 1].sum() > nebula.sum() / 2
    return bool(is_aside and fit.seen[middle].mean() > STANDS_OUT * around)


def _scatter_sigmas(fit: Fit) -> float:
    """Return the deviance's excess in sigmas, by phase or in all; 0 if it is a small share."""
    counts, good, largest = fit.observation.counts, fit.observation.mask, 0.0
    for seen, model in ((counts, fit.cube), (counts.sum(axis=1), fit.cube.sum(axis=1))):
        cells = np.broadcast_to(good[:, None] if seen.ndim == 4 else good, seen.shape)
        test = goodness_of_fit(seen[cells], model[cells])
        if test["deviance"] - test["expected_deviance"] > SHARE**2 * counts.sum():
            largest = max(largest, test["sigmas"])
    return largest
