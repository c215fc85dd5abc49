"""The ways in which photons show a point's shape: without the nebula, or on top of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.evidence import fit_linear, fit_terms
from srtsearch.calibration.neighbourhood import WIDTHS, Neighbourhood, flux_factor
from srtsearch.calibration.pulse import pulsed_image
from srtsearch.calibration.textures import ALL, LOG_ODDS, REACH, SMOOTHEST
from srtsearch.data.observation import Observation
from srtsearch.solvers.bare import fit_amounts

# A knot under a point usually has this share of its flux, and a sigma above so many pixels.
KNOT_SHARE, NARROWEST_KNOT = 0.1, 1.4


class Measurement(NamedTuple):
    """What photons say of values `v`: the log likelihood `score @ v - v @ information @ v / 2`."""

    information: np.ndarray
    score: np.ndarray

    @classmethod
    def joint(cls, parts: Sequence["Measurement"]) -> "Measurement":
        information, score = zip(*parts, strict=True)
        return cls(np.sum(information, axis=0), np.sum(score, axis=0))

    @property
    def best(self) -> np.ndarray:
        return np.asarray(np.linalg.lstsq(self.information, self.score)[0])

    @property
    def gain(self) -> float:
        """The chi-squared that the best values gain over values of 0."""
        return float(self.score @ self.best) if len(self.score) else 0.0

    def likeliest(self, priors: np.ndarray) -> np.ndarray:
        """Return the best values, given their standard deviations about 0 a priori."""
        return np.linalg.solve(self.information + np.diag(priors**-2.0), self.score)

    def only(self, kept: list[int]) -> "Measurement":
        """Return the measurement of these values, with the others held at 0."""
        return Measurement(self.information[kept][:, kept], self.score[kept])

    def marginal(self, kept: list[int], priors: np.ndarray) -> "Measurement":
        """Return the measurement of these values, with the others free within their priors."""
        others = np.delete(np.arange(len(priors)), kept)
        theirs = self.information[others][:, others] + np.diag(priors[others] ** -2.0)
        shared = self.information[kept][:, others]
        follows, own = shared @ np.linalg.inv(theirs), self.only(kept)
        return Measurement(
            own.information - follows @ shared.T, own.score - follows @ self.score[others]
        )

    def beyond(self, values: np.ndarray) -> "Measurement":
        """Return the measurement of what is to be added to these values."""
        return Measurement(self.information, self.score - self.information @ values)


@dataclass(frozen=True, eq=False)
class BareImage:
    """An image of a point without its nebula, such as the pulsed image, and its Gaussian noise.

    Attributes:
        variance: That of each pixel; 0 where there is none to use.
        nuisances: Images of which any amount may lie in it too, such as a flat sky.
    """

    seen: np.ndarray
    variance: np.ndarray
    nuisances: Sequence[np.ndarray] = ()

    @classmethod
    def pulsed(
        cls, observation: Observation, profile: np.ndarray, detector: int | None = None
    ) -> "BareImage":
        """Take what follows a pulse `profile[p]`, in one detector or in all of them together."""
        own = slice(None) if detector is None else slice(detector, detector + 1)
        counts, weight = observation.counts[own], observation.weight[own]
        slopes, variances = pulsed_image(counts, weight, profile)
        live, total = weight.sum(axis=1), counts.sum(axis=(0, 1)).astype(float)
        good = np.asarray(observation.mask[own].any(axis=0))
        # A pixel's own variance would tell whether its photons are ON or OFF, and so bias a fit.
        per_photon = (live**2 @ variances.sum(axis=(1, 2))) / max(total.sum(), 1)
        # The narrow smoothing follows the core, and the wide one fills the sparse sky.
        level = (smoothed(total, good, 0.5) + smoothed(total, good, 3) + 0.01 * total.mean()) / 2
        return cls(np.tensordot(live, slopes, 1), per_photon * level * good)

    def through(self, summing: Callable[[np.ndarray], np.ndarray]) -> "BareImage":
        """Return it on other pixels, to which a function cuts or sums images."""
        return BareImage(
            summing(self.seen), summing(self.variance), [*map(summing, self.nuisances)]
        )

    def flux(self, images: np.ndarray) -> np.ndarray:
        """Return the best amount of an image, or of each of several."""
        shapes = self._whitened(images)
        return (shapes @ self._whitened(self.seen)).clip(min=0) / (
            (shapes**2).sum(axis=-1) + 1e-300
        )

    def gain(self, images: np.ndarray) -> np.ndarray:
        """Return the chi-squared that this amount gains."""
        return self.flux(images) * (self._whitened(images) @ self._whitened(self.seen))

    def measurement(
        self, image: np.ndarray, slopes: np.ndarray, at: np.ndarray, priors: np.ndarray
    ) -> Measurement:
        """Measure a shape's values, from its image and its slopes where they are `at`."""
        shape, changes = self._whitened(image), self.flux(image) * self._whitened(slopes)
        # The point's flux is free, so whatever looks like more of it tells nothing.
        changes -= np.outer(changes @ shape, shape) / (shape @ shape + 1e-300)
        information = changes @ changes.T
        return Measurement(information, changes @ self._whitened(self.seen) + information @ at)

    def _whitened(self, images: np.ndarray) -> np.ndarray:
        """Return the used pixels in units of their noise, less what the nuisances could make."""
        used = self.variance > 0
        noise = np.sqrt(self.variance[used])
        values = images[..., used] / noise
        if not len(self.nuisances):
            return values
        nuisances = np.array([each[used] / noise for each in self.nuisances])
        return np.asarray(values - values @ np.linalg.pinv(nuisances) @ nuisances)


@dataclass(frozen=True, eq=False)
class LoneImage:
    """All counts around a point that lies on nothing but the background and a `flat` sky."""

    counts: np.ndarray
    background: np.ndarray
    flat: np.ndarray

    def measurement(
        self, image: np.ndarray, slopes: np.ndarray, at: np.ndarray, priors: np.ndarray
    ) -> Measurement:
        """Measure a shape's values. The noise is that of the model, which makes the fit Poisson."""
        good = self.flat > 0
        parts = np.array([each / each.sum() for each in (image.clip(min=0), self.flat)])
        amounts = fit_amounts(parts[:, good], self.counts[good], self.background[good], np.ones(2))
        model = self.background + np.tensordot(amounts, parts, 1)
        bare = BareImage(self.counts - self.background, (model + 1e-9) * good, [self.flat])
        return bare.measurement(image, slopes, at, priors)


@dataclass(frozen=True, eq=False)
class SteadyImage:
    """All counts around a point, which lies on a nebula of unknown texture.

    Attributes:
        may_hide_knot: Whether the nebula may also have a knot right under the point.
    """

    near: Neighbourhood
    may_hide_knot: bool = False

    def measurement(
        self, image: np.ndarray, slopes: np.ndarray, at: np.ndarray, priors: np.ndarray
    ) -> Measurement:
        """Measure a shape's values, from its image and its slopes where they are `at`.

        All is taken to first order around a smooth nebula, which thus cannot turn into the point.
        """
        near, flux = self.near, self.near.rough_flux(image)
        point = near.source(flux * image)
        smooth = fit_terms(near.counts, {**near.sky(SMOOTHEST), "point": point})
        flux *= float(flux_factor(smooth, "point")[0])
        model, terms = smooth.total[0], {**near.sky(ALL), "point": point}
        others = {name: smooth.counts[name][0, :, None] * terms[name].slopes for name in terms}
        log_priors = LOG_ODDS
        if self.may_hide_knot:
            knots = self._knots(KNOT_SHARE * flux * image)
            others["nebula"] = np.tile(others["nebula"], (len(knots), 1, 1))
            others["knot"] = np.repeat(knots, len(LOG_ODDS), axis=0)
            log_priors = np.tile(LOG_ODDS, len(knots))

        changes = flux * near.binned(slopes).T
        residual = near.counts - model + changes @ at
        # Where the smooth nebula falls far short, the counts tell their own noise better.
        variance = model + (near.counts - model - 3 * np.sqrt(model + 1)).clip(min=0) / 2
        mean, covariance = fit_linear(
            residual, variance, changes * priors, [*others.values()], log_priors
        )
        return _without_prior(mean, covariance, priors)

    def _knots(self, point: np.ndarray) -> list[np.ndarray]:
        """Return the changes `[cell, k]` that a knot of each width may make, and last, no knot."""
        widths = WIDTHS[(WIDTHS > NARROWEST_KNOT) & (REACH * self.near.field.core / 2 + 1 > WIDTHS)]
        blobs = (self.near.blob(point, width) for width in widths)
        knots = [blob.usual[:, None] * blob.slopes for blob in blobs]
        return [*knots, 0 * knots[0]]


def _without_prior(mean: np.ndarray, covariance: np.ndarray, priors: np.ndarray) -> Measurement:
    """Take the prior out of a posterior that is in its units, so that measurements can be added."""
    variances, axes = np.linalg.eigh(covariance)
    # Models that disagree can make a posterior wider than its prior. That says nothing.
    precisions = np.where(variances < 1, 1 / variances, 0)
    information = (axes * (precisions - 1).clip(min=0)) @ axes.T
    return Measurement(
        information / np.outer(priors, priors), (axes * precisions) @ axes.T @ mean / priors
    )
