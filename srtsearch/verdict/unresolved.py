"""Could the PSF explain all of the nebula? A test against a point whose PSF is in doubt."""

import numpy as np
from scipy import ndimage, special

from srtsearch.calibration.evidence import Term, fit_terms
from srtsearch.calibration.neighbourhood import KNOWN, UNKNOWN, ring_numbers
from srtsearch.calibration.psf_errors import error_modes
from srtsearch.instrument.psf import radii, shift_and_blur
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.spots import STARLIKE, Spot, contrast

# The PSF explains the nebula unless its errors, or the misfit that they leave, have less chance.
CHANCE = 1e-3
# They must also take this share of the deviance that the nebula gains.
EXPLAINED = 0.75
# A PSF may have lumps of this share of its light in any cell, over its usual doubt.
LUMPS = 2.0
# A PSF's image ends, but its wings go on. Beyond its edge they usually hold this share.
HALO = 0.005
SECTORS = 8
# Of the errors, only so many round ones can stand for a nebula.
ROUND_ERRORS = 4
# In cores: the blurs of a pointing or a focus that are tried.
BLURS = np.array([0.7, 1.2, 1.7])


def psf_explains(fit: Fit, spot: Spot) -> bool:
    doubt = fit.psf_error
    # Gross errors would explain many a real nebula, so the spot itself must ask for them.
    if _explains(fit, spot, doubt.gross if spot.is_amiss else doubt.usual, LUMPS * doubt.usual):
        return True
    # A point that is far wider than its PSF is either not taken for a source, or drives mu down.
    if spot.source is None:
        may_be_blurred = contrast(fit, spot.position) > STARLIKE
    else:
        may_be_blurred = fit.has_run_away and not fit.pulses(spot.source)
    if not may_be_blurred:
        return False
    blurs = BLURS * fit.observation.core_width
    return any(_explains(fit, spot, doubt.gross, LUMPS * doubt.usual, each) for each in blurs)


def _explains(fit: Fit, spot: Spot, spread: float, lumps: float, blur: float = 0) -> bool:
    """Over the whole field, in cells that widen away from the spot."""
    field, shape = fit.field, fit.seen.shape
    centre = np.array(spot.position)
    point = field.point(spot.position, (slice(0, shape[0]), slice(0, shape[1]))).clip(min=0)
    others = fit.source_counts
    if spot.source is not None:
        others = (others - fit.fluxes[spot.source] * point).clip(min=0)
    image = point * (fit.model - others - field.background).sum().clip(min=1) / point.sum()
    image = shift_and_blur(image, (0, 0), blur) * field.good
    halo = (radii(shape, centre) ** 2 + (5 * field.core) ** 2) ** -1.5 * field.flat * (point == 0)
    cells = _cells(shape, centre, field.core)[field.good]

    def summed(each: np.ndarray) -> np.ndarray:
        return np.bincount(cells, each[field.good])

    counts = summed(field.counts)
    error = lumps * np.minimum(summed(image), counts)
    # Scaled down so, the counts of a cell are as noisy as they are uncertain.
    scale = 1 / (1 + error**2 / np.maximum(counts, 1))
    counts, usual = scale * counts, scale * summed(image)

    def free(each: np.ndarray, sigma: float) -> Term:
        return Term(scale * summed(each), np.full((len(counts), 1), sigma))

    moves = (ndimage.correlate1d(image, [-0.5, 0, 0.5], axis) for axis in (0, 1))
    changes = [*moves, *(spread * error_modes(shape, centre, field.core) * image)]
    slopes = np.transpose([summed(each) for each in changes]) / (summed(image) + 1e-9)[:, None]
    floor = max(field.floor(others + image), 1e-3 * fit.seen.sum() / field.flat.sum())
    rest = [free(field.background, KNOWN), free(others, KNOWN), free(floor * field.flat, UNKNOWN)]
    source = Term(usual, np.column_stack([np.full(len(usual), UNKNOWN), slopes]))
    wings = free(halo * HALO * image.sum() / (halo.sum() + 1e-300), 1.0)
    exact = fit_terms(counts, [*rest, free(image, UNKNOWN)])
    doubted = fit_terms(counts, [*rest, wings, source])

    def deviance(model: np.ndarray) -> float:
        return float(2 * special.kl_div(counts, model + 1e-12).sum())

    plain, mended = (deviance(np.sum(each.counts, axis=0)) for each in (exact, doubted))
    fitted = deviance(scale * summed(fit.model))
    # The nebula also fits some of the noise.
    leeway = (1 - EXPLAINED) * abs(plain - fitted) + len(counts) / 4
    by_chance = special.chdtri(np.count_nonzero(usual + counts), CHANCE)
    if mended > min(fitted + leeway, max(by_chance, fitted)):
        return False
    errors = np.append(doubted.unknowns[-1][0, 3:], doubted.unknowns[-2])
    cost = errors @ errors
    if fit.pulses(spot.source):
        seen, variance = map(summed, fit.pulsed_image)
        changed = (doubted.counts[-1] + doubted.counts[-2])[0] / scale
        cost += _chi2(seen, variance, changed) - _chi2(seen, variance, summed(image))
    return bool(cost < special.chdtri(ROUND_ERRORS, CHANCE))


def _chi2(seen: np.ndarray, variance: np.ndarray, shape: np.ndarray) -> float:
    """At the shape's best amount."""
    weights = np.divide(1, variance, out=np.zeros(len(seen)), where=variance > 0)
    amount = (weights * seen) @ shape / ((weights * shape) @ shape + 1e-300)
    return float(weights @ (seen - amount * shape) ** 2)


def _cells(shape: tuple[int, ...], centre: np.ndarray, core: float) -> np.ndarray:
    y, x = np.indices(shape) - centre[:, None, None]
    ring = ring_numbers(np.hypot(y, x), core).astype(int)
    sectors = np.minimum(4 * ring + 1, SECTORS)
    sector = ((np.arctan2(y, x) / (2 * np.pi)) % 1 * sectors).astype(int) % sectors
    return ring * SECTORS + sector
