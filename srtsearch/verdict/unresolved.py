"""Could the PSF explain all of the nebula? A test against a point whose PSF may be wrong."""

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.evidence import Posterior, Term, down_weights, fit_terms, is_significant
from srtsearch.calibration.neighbourhood import KNOWN, SHAPE
from srtsearch.calibration.psf_errors import error_modes
from srtsearch.calibration.textures import UNKNOWN, ring_numbers
from srtsearch.data.position import Position
from srtsearch.instrument.psf import radii, shift_and_blur
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.spots import Spot, stands_out

# The PSF's errors must take this share of the deviance that the nebula gains.
EXPLAINED = 0.75
# A PSF may have lumps of this share of its light in any cell, over its usual error.
LUMPS = 2.0
# A PSF's image ends, but its wings go on. Beyond its edge they usually hold this share.
HALO = 0.005
SECTORS = 8
# Of the errors, only so many round ones can stand for a nebula.
ROUND_ERRORS = 4
# In cores: the blurs of a pointing or a focus that are tried.
BLURS = (0.7, 1.2, 1.7)


def psf_explains(fit: Fit, spot: Spot) -> bool:
    error = fit.psf_error
    # Gross errors would explain many a real nebula, so the spot itself must ask for them.
    if _LonePoint(fit, spot, blur=0).explains(error.gross if spot.is_amiss else error.usual):
        return True
    # A point that is far wider than its PSF is either not taken for a source, or drives mu down.
    if spot.source is None:
        may_be_blurred = stands_out(fit, spot.position)
    else:
        may_be_blurred = fit.has_run_away and not fit.pulses(spot.source)
    blurs = [each * fit.field.core for each in BLURS] if may_be_blurred else []
    return any(_LonePoint(fit, spot, blur).explains(error.gross) for blur in blurs)


class _LonePoint:
    """A model in which one point has all the light of the spot and of the nebula.

    It covers the whole field, in cells that widen away from the spot.
    """

    def __init__(self, fit: Fit, spot: Spot, blur: float) -> None:
        self._fit, self._spot, field = fit, spot, fit.field
        self._cells = _cells(fit.seen.shape, spot.position, field.core)[field.good]
        whole = (slice(0, fit.seen.shape[0]), slice(0, fit.seen.shape[1]))
        point = field.point(spot.position, whole).clip(min=0)
        self._others = fit.source_counts
        if spot.source is not None:
            self._others = (self._others - fit.fluxes[spot.source] * point).clip(min=0)
        flux = (fit.model - self._others - field.background).sum().clip(min=1) / point.sum()
        self._image = shift_and_blur(flux * point, (0, 0), blur) * field.good

        halo = (radii(point.shape, spot.position) ** 2 + (5 * field.core) ** 2) ** -1.5
        halo *= field.flat * (point == 0)
        self._halo = halo * HALO * self._image.sum() / (halo.sum() + 1e-300)

        counts = self._summed(field.counts)
        lumps = LUMPS * fit.psf_error.usual * np.minimum(self._summed(self._image), counts)
        self._weights = down_weights(counts, lumps)
        self._counts = self._weights * counts

    def explains(self, psf_error: float) -> bool:
        """Tell whether errors of this size fit as well as the nebula, and are plausible."""
        sky, image = self._sky(), self._image
        exact = fit_terms(self._counts, {**sky, "point": self._scalable(image, UNKNOWN)})
        halo, point = self._scalable(self._halo, 1.0), self._erring_point(psf_error)
        erring = fit_terms(self._counts, {**sky, "halo": halo, "point": point})
        return self._fits_as_well(exact, erring) and self._is_plausible(erring)

    def _fits_as_well(self, exact: Posterior, erring: Posterior) -> bool:
        with_nebula = self._deviance(self._weights * self._summed(self._fit.model))
        without_errors, with_errors = self._deviance(exact.total), self._deviance(erring.total)
        # The nebula also fits some of the noise.
        leeway = (1 - EXPLAINED) * abs(without_errors - with_nebula) + len(self._counts) / 4
        if with_errors > with_nebula + leeway:
            return False
        cells = int(np.count_nonzero(self._summed(self._image) + self._counts))
        return with_errors <= with_nebula or not is_significant(with_errors, cells)

    def _is_plausible(self, erring: Posterior) -> bool:
        """The errors cost chi-squared a priori, and more if the pulsed image does not show them."""
        errors = np.append(erring.unknowns["point"][0, SHAPE], erring.unknowns["halo"])
        cost = float(errors @ errors)
        if self._fit.pulses(self._spot.source):
            pulsed = self._fit.pulsed_image.through(self._summed)
            changed = (erring.counts["point"] + erring.counts["halo"])[0] / self._weights
            cost += float(pulsed.gain(self._summed(self._image)) - pulsed.gain(changed))
        return not is_significant(cost, ROUND_ERRORS)

    def _sky(self) -> dict[str, Term]:
        field = self._fit.field
        least = 1e-3 * field.counts.sum() / field.flat.sum()
        floor = max(field.floor(self._others + self._image), least)
        return {
            "background": self._scalable(field.background, KNOWN),
            "others": self._scalable(self._others, KNOWN),
            "floor": self._scalable(floor * field.flat, UNKNOWN),
        }

    def _erring_point(self, psf_error: float) -> Term:
        image = self._image
        moves = [ndimage.correlate1d(image, [-0.5, 0, 0.5], axis) for axis in (0, 1)]
        modes = error_modes(image.shape, self._spot.position, self._fit.field.core)
        changes = [UNKNOWN * image, *moves, *(psf_error * modes * image)]
        usual = self._summed(image)
        slopes = np.transpose([self._summed(each) for each in changes]) / (usual + 1e-9)[:, None]
        return Term(self._weights * usual, slopes)

    def _scalable(self, image: np.ndarray, sigma: float) -> Term:
        """Return a term whose logarithm is uncertain by `sigma`."""
        return Term(self._weights * self._summed(image), np.full((len(self._counts), 1), sigma))

    def _summed(self, image: np.ndarray) -> np.ndarray:
        return np.bincount(self._cells, image[self._fit.field.good])

    def _deviance(self, model: np.ndarray) -> float:
        return float(2 * special.kl_div(self._counts, model + 1e-12).sum())


def _cells(shape: tuple[int, ...], centre: Position, core: float) -> np.ndarray:
    """Number each pixel's cell: a sector of a ring."""
    y, x = np.indices(shape) - np.reshape(centre, (2, 1, 1))
    ring = ring_numbers(np.hypot(y, x), core).astype(int)
    sectors = np.minimum(4 * ring + 1, SECTORS)
    sector = ((np.arctan2(y, x) / (2 * np.pi)) % 1 * sectors).astype(int) % sectors
    return ring * SECTORS + sector
