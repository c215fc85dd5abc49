"""The PSF of a pulsar whose pulse is too faint to draw it.

The steady image has many more photons, and shows the PSF's core above any smooth nebula. So a
usual shape is fitted to both images, and the pulse has the last word where they disagree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from srtsearch.calibration.denoise import radial_profile, smoothed
from srtsearch.calibration.evidence import Term, fit_terms
from srtsearch.calibration.neighbourhood import ALL, TEXTURES, UNKNOWN, Field, Neighbourhood
from srtsearch.calibration.pulse import STRONG
from srtsearch.data.observation import Observation
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import Numbers, Psf, mixed, radii

# From so many sigmas, the pulse alone gives the better PSF.
CLEAR = 40.0
# A shape's values are the source's y and x, the logarithm of its size, the steepening of its wings,
# and two of ovality. These are the prior widths of the last four, without a mission and with one.
UNKNOWN_SHAPE, MISSION_SHAPE = (1.0, 0.6, 0.12, 0.12), (0.25, 0.2, 0.12, 0.12)
USUAL_INDEX = 2.0
# The pulse overrules the steady image if chance gives such a difference once in so many fields.
ODDS = 100
# The chi-squared that a free radial profile must gain. From a weak pulse it is mostly noise and
# loses its wings, so that needs odds of 1 in 1,000 for 8 degrees of freedom, not 1 in 100 for 5.
STRONG_GAIN, WEAK_GAIN = 15.1, 26.1
# A round halo of up to this share of the source is taken for its wings, unless the pulse objects.
HALO = 0.25
# No cell is trusted to more than this share of what the star test allows.
DOUBT = 0.5
ROUNDS, STEPS, NUDGE = 2, 4, 0.02


class Pulse(NamedTuple):
    """One detector's pulsed image `[y, x]`, and the variance that a photon adds to it on average.

    A pixel's own variance would tell whether its photons are ON or OFF, and so bias a fit.
    """

    image: np.ndarray
    per_photon: float


def fit_faint_psf(
    alone: Observation, pulse: Pulse, start: Numbers, mission: Profile | None
) -> tuple[Psf, np.ndarray]:
    """From one detector's observation, the PSF and the sky index at which its centre belongs.

    `mission` is the profile in pixels, if that is known.
    """
    usual = mission or Profile((King.of_width(_rough_fwhm(alone, pulse, start), USUAL_INDEX),))
    widths = np.append([usual.fwhm] * 2, MISSION_SHAPE if mission else UNKNOWN_SHAPE)
    shapes = _Shapes(usual, np.append(start, np.zeros(4)), widths)
    values, reach = shapes.mean, max(alone.mask.shape)
    for _ in range(ROUNDS):
        # The cells follow the core, so they are laid again once that is known.
        fit = _Fit(alone.with_psfs({0: shapes.psf(values, reach)}), shapes, pulse, values[:2])
        values = fit.settled(values, with_steady=True)
    # A nebula would mislead the steady image about the size and the wings.
    other = fit.settled(values, with_steady=False, held=(0, 1, 4, 5))
    if fit.misfit(values) - fit.misfit(other) > special.chdtri(2, 1 / ODDS):
        values = fit.settled(other, with_steady=False)
        return shapes.psf(values, reach), values[:2]
    return _with_halo(alone, pulse, shapes.psf(values, reach), values[:2]), values[:2]


def has_other_profile(
    alone: Observation, pulse: Pulse, fitted: np.ndarray, centre: np.ndarray
) -> bool:
    """Whether the pulse plainly shows a radial profile that the fitted image lacks."""
    good, coverage, radius = alone.mask[0], alone.coverage[0], radii(fitted.shape, centre)
    counts = alone.counts[0].sum(axis=0)
    # The narrow smoothing follows the core, and the wide one fills the sparse sky.
    counts = (smoothed(counts, good, 0.5) + smoothed(counts, good, 3) + 0.01 * counts.mean()) / 2
    seen = pulse.image / np.where(good, coverage, 1)
    free = coverage * radial_profile(seen, pulse.per_photon * counts, good, radius, fitted)
    best, plain = (_explained(each, pulse, counts) for each in (free, coverage * fitted))
    return best - plain > (STRONG_GAIN if best > STRONG**2 else WEAK_GAIN)


def _rough_fwhm(alone: Observation, pulse: Pulse, at: Numbers) -> float:
    """Of the usual profile that matches the pulsed image best."""
    good = alone.mask[0]
    counts = smoothed(alone.counts[0].sum(axis=0), good, 1.0) + 1
    radius = radii(good.shape, at)

    def match(fwhm: float) -> float:
        return _explained(good * King.of_width(fwhm, USUAL_INDEX)(radius), pulse, counts)

    return max(np.geomspace(1.5, max(good.shape) / 3, 16).tolist(), key=match)


def _explained(image: np.ndarray, pulse: Pulse, counts: np.ndarray) -> float:
    """The chi-squared of the pulsed image that a multiple of this one gains, given the counts."""
    weighted = image / (pulse.per_photon * counts)
    return float(max((weighted * pulse.image).sum(), 0) ** 2 / ((weighted * image).sum() + 1e-300))


@dataclass(frozen=True, eq=False)
class _Shapes:
    """The shapes around a usual one, with the `mean` and the `widths` of their values."""

    usual: Profile
    mean: np.ndarray
    widths: np.ndarray

    def psf(self, values: np.ndarray, reach: int, offset: Numbers = (0, 0)) -> Psf:
        size, steepening, *oval = values[2:]
        profile = self.usual.reshaped(np.exp(size), np.exp(steepening))
        stretch, angle = np.exp(np.hypot(*oval)), np.arctan2(oval[1], oval[0]) / 2
        return profile.psf((1, 1), reach, offset, stretch, angle)


class _Fit:
    """Of a shape, to the cells around a sky index."""

    def __init__(self, alone: Observation, shapes: _Shapes, pulse: Pulse, at: np.ndarray) -> None:
        field = Field(alone)
        light = field.light([])
        self._near = near = Neighbourhood(field, at, light, field.floor(light), DOUBT)
        self._shapes, self._pixel, self._side = shapes, np.rint(at), len(near.point(at))
        self._coverage = near.around(alone.coverage[0])
        self._pulsed = near.binned([near.around(pulse.image)])[0]
        self._noise = np.sqrt(pulse.per_photon * (near.counts + 1))

    def settled(
        self, values: np.ndarray, with_steady: bool, held: Sequence[int] = ()
    ) -> np.ndarray:
        is_held = np.isin(range(len(values)), held)
        mean = np.where(is_held, values, self._shapes.mean)
        prior = replace(
            self._shapes, mean=mean, widths=np.where(is_held, 1e-3, self._shapes.widths)
        )
        for _ in range(STEPS):
            image = self._image(values)
            slopes = np.array([self._image(values + NUDGE * each) - image for each in np.eye(6)])
            step, spread = self._pulse_step(prior, values, image, slopes / NUDGE)
            if with_steady:
                step += self._steady_step(image, slopes / NUDGE, step, spread)
            # The slopes hold only so far.
            values = values + step / max(np.abs(step / self._shapes.widths).max() / 0.7, 1)
        return values

    def misfit(self, values: np.ndarray) -> float:
        """Chi-squared of the pulsed image, up to a constant."""
        image, seen = self._whitened([self._image(values)])[0], self._pulsed / self._noise
        return -float(max(image @ seen, 0) ** 2 / (image @ image))

    def _pulse_step(
        self, prior: _Shapes, values: np.ndarray, image: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """To the best shape by the pulse and the prior, and a square root of its covariance."""
        seen, (shape, *changes) = self._pulsed / self._noise, self._whitened([image, *slopes])
        flux = max(shape @ seen / (shape @ shape), 1e-9)
        design, precision = np.array([*(flux * np.array(changes)), shape]), prior.widths**-2
        covariance = np.linalg.inv(design @ design.T + np.diag([*precision, 0]))
        ascent = design @ (seen - flux * shape) + np.append(precision * (prior.mean - values), 0)
        return (covariance @ ascent)[:-1], np.linalg.cholesky(covariance[:-1, :-1])

    def _steady_step(
        self, image: np.ndarray, slopes: np.ndarray, step: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """What all counts add to the pulse's step, on average over the nebula's textures."""
        near = self._near
        source = near.source(image * near.rough_flux(image), [])
        cells, *changes = near.binned([image, *slopes])
        logs = np.transpose(changes) / (cells + 1e-9 * cells.max())[:, None]
        # The unknowns begin at the shape of `image`, where the slopes are right.
        start = np.append(0, -np.linalg.solve(spread, step))
        own = np.column_stack([np.full(len(cells), UNKNOWN), logs @ spread])
        terms = [Term(source.usual * np.exp((logs @ step).clip(-20, 20)), own), *near.sky(ALL)]
        fits = fit_terms(near.counts, terms, [start])
        shares = special.softmax(fits.evidence + np.log([each.lumps for each in TEXTURES]))
        return np.asarray(spread @ (shares @ fits.unknowns[0])[1:])

    def _image(self, values: np.ndarray) -> np.ndarray:
        whole, half = np.rint(values[:2]), self._side // 2
        psf = self._shapes.psf(values, self._side, values[:2] - whole)
        return self._coverage * psf.around(
            (whole - self._pixel + half).astype(int), (self._side,) * 2
        )

    def _whitened(self, images: Numbers) -> np.ndarray:
        return self._near.binned(images) / self._noise


def _with_halo(alone: Observation, pulse: Pulse, psf: Psf, place: np.ndarray) -> Psf:
    """With the steady image's own wings, if they are faint enough to be a telescope's."""
    coverage, centre = alone.coverage[0], place
    radius, core = radii(coverage.shape, centre), alone.with_psfs({0: psf}).core_width
    rings = np.rint(8 * np.arcsinh(radius / (2 * core))).astype(int).ravel()
    sigmas = np.geomspace(2 * core, max(min(coverage.shape) / 5, 2 * core), 8)
    parts = [psf, *(Profile((King.gaussian(1, s),)).psf((1, 1), max(radius.shape)) for s in sigmas)]
    images = coverage * np.array(
        [*(each.placed(centre, radius.shape) for each in parts), radius**0]
    )
    counts = alone.counts[0].sum(axis=0)
    known = alone.background[0] * alone.weight.sum()
    known = known - known[coverage > 0].min() * coverage
    seen, given, *shapes = (np.bincount(rings, each.ravel()) for each in (counts, known, *images))
    design, wanted = np.array(shapes) / np.sqrt(seen + 1), (seen - given) / np.sqrt(seen + 1)
    amounts, misfit = optimize.nnls(design.T, wanted, maxiter=1000)
    gain = optimize.nnls(design[[0, -1]].T, wanted)[1] ** 2 - misfit**2
    if gain < special.chdtri(1, 1 / ODDS) or amounts[1:-1].sum() > HALO * amounts[0]:
        return psf

    expected = np.tensordot(amounts, images, 1) + known + 1e-3 * counts.mean()
    widened = np.tensordot(amounts[:-1], images[:-1], 1)
    plain, with_halo = (_explained(each, pulse, expected) for each in (images[0], widened))
    if plain - with_halo > special.chdtri(1, 1 / ODDS):
        return psf
    return mixed(parts, amounts[:-1])
