"""A PSF of a few parameters, for images too noisy to tell more; and a star's image as a PSF."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from srtsearch.calibration.denoise import denoise, steadied
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import Numbers, Psf, box_around, mixed

# The range of a King profile's index. Noisy wings are drawn towards the usual one.
INDICES, USUAL_INDEX = (1.25, 30.0), 2.0
# A second, narrower term must gain this much in chi-squared.
SECOND_TERM = 12.0
# The fit covers this many first guesses of the FWHM on each side.
EXTENT = 10


@dataclass(frozen=True, eq=False)
class ProfileFit:
    """`others` holds the amount of each further image that took part; `flux` is the profile's."""

    profile: Profile
    flux: float
    others: np.ndarray
    position: np.ndarray
    chi2: float


def fit_profile(
    image: np.ndarray,
    variance: np.ndarray,
    good: np.ndarray,
    position: Numbers,
    fwhm: float,
    others: Sequence[np.ndarray] = (),
    free_position: bool = False,
) -> ProfileFit:
    """One King profile, or two if the data ask for it, beside non-negative amounts of `others`."""
    box = box_around(position, EXTENT * fwhm, image.shape)
    used, shape = good[box], good[box].shape
    corner, scale = np.array([box[0].start, box[1].start]), variance[box][used] ** -0.5
    seen, known = image[box][used] * scale, [each[box][used] * scale for each in others]

    def solved(values: np.ndarray) -> tuple[np.ndarray, list[King], np.ndarray]:
        """From (y, x, log FWHM, log (index - 1)), and for a second term its log FWHM."""
        terms = [King.of_width(np.exp(values[2]), 1 + np.exp(values[3]))]
        terms += [King.of_width(np.exp(each), USUAL_INDEX) for each in values[4:]]
        at = (values[:2] if free_position else position) - corner
        whole = np.rint(at).astype(int)
        psfs = [Profile((term,)).psf((1, 1), max(shape), at - whole) for term in terms]
        design = np.column_stack([*(p.around(whole, shape)[used] * scale for p in psfs), *known])
        amounts = optimize.nnls(design, seen, maxiter=1000)[0]
        prior = values[3] - np.log(USUAL_INDEX - 1)
        return np.append(design @ amounts - seen, prior), terms, amounts

    def best(widths: Sequence[float]) -> ProfileFit:
        start = np.array([*position, np.log(widths[0]), 0, *np.log(widths[1:])])
        low, high = start - 2.5, start + 2.5
        low[:2], high[:2] = start[:2] - fwhm, start[:2] + fwhm
        low[3], high[3] = np.log(np.subtract(INDICES, 1))
        values = optimize.least_squares(
            lambda each: solved(each)[0], start, bounds=(low, high), ftol=1e-6, max_nfev=40
        ).x
        misfit, terms, amounts = solved(values)
        own = amounts[: len(terms)]
        scaled = [
            King(max(amount, 1e-30) / Profile((term,)).total, term.radius, term.index)
            for term, amount in zip(terms, own, strict=True)
        ]
        place = values[:2] if free_position else np.array(position)
        return ProfileFit(
            Profile(tuple(scaled)), own.sum(), amounts[len(terms) :], place, misfit @ misfit
        )

    one = best([fwhm])
    two = best([2.5 * one.profile.fwhm, 0.6 * one.profile.fwhm])
    return two if two.chi2 < one.chi2 - SECOND_TERM else one


def fitted_psf(fit: ProfileFit, reach: int, offset: Numbers, template: Psf | None) -> Psf:
    """With the template, if that was the fit's first further image."""
    psf = fit.profile.psf((1, 1), reach, offset)
    return mixed([psf, template], [fit.flux, fit.others[0]]) if template else psf


def fit_star(
    image: np.ndarray, variance: np.ndarray, good: np.ndarray, peak: Numbers
) -> ProfileFit:
    """A star near `peak` on a flat sky, whose level is `others[0]`."""
    smooth = ndimage.gaussian_filter(image * good, 1.0)
    top, floor = smooth[int(peak[0]), int(peak[1])], np.median(smooth[good])
    labels = ndimage.label(smooth >= (top + floor) / 2)[0]
    area = (labels == labels[int(peak[0]), int(peak[1])]).sum()
    width = min(2 * np.sqrt(area / np.pi), max(image.shape) / 4)
    return fit_profile(image, steadied(variance, good), good, peak, width, [good * 1.0], True)


def clean_star(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A star's image without its noise and its flat background, and the star's index `(y, x)`."""
    good, smooth = np.ones(image.shape, bool), ndimage.gaussian_filter(image, 1.0)
    # A scaled image shows what one photon is worth in the scatter of its fainter half.
    faint = smooth <= np.median(smooth[smooth > 0])
    worth = 1.0
    if (image != np.rint(image)).any():
        worth = (
            np.mean(ndimage.laplace(image)[faint] ** 2) / 20 / (image[faint].mean() or 1) or 1e-12
        )
    variance = image * worth
    fit = fit_star(image, variance, good, np.unravel_index(smooth.argmax(), image.shape))
    return denoise(image - fit.others[0], variance, good, fit.position).clip(min=0), fit.position
