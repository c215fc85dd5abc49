"""Fitting a given PSF to the observation: an offset, a blur and, with a pulse, its wings."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from srtsearch.calibration.denoise import radial_profile, steadied
from srtsearch.calibration.locate import ODDS, Misfit, SourceFit, minimise
from srtsearch.calibration.profile_fit import fitted_psf
from srtsearch.calibration.pulse import STRONG, LightCurve, detector_curve
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Psf, radii
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.solvers.bare import fit_amounts

# Wings are mended if they misplace this share of the source, and gain as chi-squared with
# this many degrees of freedom would only by chance.
WING_SHARE, WING_FREEDOM = 0.02, 8
# A steady source counts as bare if its blurred PSF misplaces less than this share of it.
BARE_SHARE = 0.04


class Ellipse(NamedTuple):
    """A blur's two sigmas in pixels, and the longer one's direction in degrees from x towards y."""

    major: float
    minor: float
    angle: float

    @property
    def oval(self) -> tuple[float, float]:
        """How it departs from a circle, as in `blur_variances`."""
        half, turn = (self.major**2 - self.minor**2) / 2, np.radians(2 * self.angle)
        return float(-half * np.cos(turn)), float(half * np.sin(turn))


class Refinement(NamedTuple):
    """What was done to a PSF.

    Attributes:
        withheld: A blur that was not made, as it may not be the PSF's.
        oval: How the blur departs from a circle, as in `blur_variances`.
        stars: How many stars it was fitted to; None if to the first source.
    """

    y: float
    x: float
    blur: float
    withheld: float = 0.0
    oval: tuple[float, float] = (0.0, 0.0)
    stars: int | None = None

    @property
    def is_made(self) -> bool:
        return bool(self.y or self.x or self.blur)

    @property
    def ellipse(self) -> Ellipse:
        variance, half = self.blur**2, float(np.hypot(*self.oval))
        angle = np.degrees(np.arctan2(self.oval[1], -self.oval[0])) / 2 % 180
        return Ellipse((variance + half) ** 0.5, max(variance - half, 0) ** 0.5, float(angle))

    def of(self, psf: Psf) -> Psf:
        return psf.moved((self.y, self.x), self.blur, self.oval)


def refine_psfs(
    observation: Observation, chosen: Sequence[int], curve: LightCurve
) -> tuple[Observation, dict[int, Refinement]]:
    """The observation with the chosen detectors' PSFs shifted and blurred, and by how much.

    Fitting all counts as one bare source is the most precise, but takes a nebula for blur. So it
    is only used where it agrees with the fit that is blind to the nebula. Changes that are not
    significant are not made.
    """
    response = observation.response
    assert isinstance(response, ConvolutionResponse)
    fit = SourceFit(observation, curve)
    centre = np.array(observation.sources[0])
    limit = max(4.0, 3 * fit.core)
    local = [observation.psf_at(i, observation.sources[0]) for i in range(len(response.psfs))]
    renders = {i: _renderer(local[i], centre, observation.coverage[i]) for i in chosen}
    blind = {i: _composed(fit.misfit(i, centre), renders[i]) for i in chosen}
    bare = {i: _composed(_bare_source_misfit(observation, i), renders[i]) for i in chosen}
    careful, precise = ({i: _best(each[i], limit) for i in chosen} for each in (blind, bare))
    tension = sum(blind[i](precise[i]) - blind[i](careful[i]) for i in chosen)
    is_bare = tension < special.chdtri(3 * len(chosen), 1 / ODDS)
    misfits, fitted = (bare, precise) if is_bare else (blind, careful)

    psfs, changes = {}, {}
    for index in chosen:
        change = Refinement(*_significant(misfits[index], fitted[index], limit).tolist())
        source = renders[index](np.array(change[:3]))
        if change.blur and not (fit.is_pulsed or _is_alone(observation, index, source)):
            change = change._replace(blur=0.0, withheld=change.blur)
        psfs[index], changes[index] = change.of(response.psfs[index]), change
    return observation.with_psfs(psfs), changes


def wings_to_mend(
    observation: Observation,
    refinements: Mapping[int, Refinement],
    curve: LightCurve,
    formulas: tuple[int, ...],
) -> dict[int, PulsedPsf]:
    """For the PSFs that a shift and a blur have not brought into line with the pulsed image."""
    if not curve.is_significant or 0 in observation.steady:
        return {}
    recipes = {
        index: PulsedPsf(
            focus=curve.focus,
            faint=detector_curve(observation, index, curve).sigmas < STRONG,
            template=observation.psf_at(index, observation.sources[0]),
            extends=index not in formulas,
            offset=(change.y, change.x),
        )
        for index, change in refinements.items()
    }
    return {index: each for index, each in recipes.items() if needs_wings(observation, index, each)}


def needs_wings(observation: Observation, detector: int, recipe: PulsedPsf) -> bool:
    """Whether the pulsed image has a clearly other radial profile than the recipe's template."""
    assert recipe.template
    (image, variance), good = recipe.difference(observation, detector), observation.mask[detector]
    source, variance = (
        np.array(observation.sources[0]),
        steadied(variance, good),
    )
    template, weights = recipe.template.placed(source, good.shape), good / variance
    plain = template * (image * template * weights).sum() / (template**2 * weights).sum()
    if recipe.faint:
        fit = recipe.few_parameters(image, variance, good, source, template)
        psf = fitted_psf(fit, max(good.shape), recipe.offset, recipe.template)
        mended = psf.placed(source, good.shape) * (fit.flux + fit.others[0])
    else:
        mended = radial_profile(
            image, variance, good, radii(good.shape, source + recipe.offset), template
        )
    gain = (((image - plain) ** 2 - (image - mended) ** 2) * weights).sum()
    moved = np.abs(mended - plain)[good].sum() / 2
    freedom = 3 if recipe.faint else WING_FREEDOM
    return bool(
        gain > special.chdtri(freedom, 1 / ODDS) and moved > WING_SHARE * mended[good].sum()
    )


def _renderer(
    psf: Psf, centre: np.ndarray, coverage: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The function from `(y, x, blur)` to the source's image on the detector."""
    return lambda change: coverage * psf.placed(centre + change[:2], coverage.shape, abs(change[2]))


def _is_alone(observation: Observation, detector: int, source: np.ndarray) -> bool:
    """Whether this image and a flat sky explain the radial profile around the first source."""
    radius = radii(source.shape, np.array(observation.sources[0]))
    near = observation.mask[detector] & (radius < 10 * observation.core_width)
    seen, shape, flat = (
        np.bincount((radius[near] / observation.core_width * 2).astype(int), each[near])
        for each in (
            observation.counts[detector].sum(axis=0),
            source,
            observation.coverage[detector],
        )
    )
    shapes = np.array([shape / shape.sum(), flat / flat.sum()])
    amounts = fit_amounts(shapes, seen, 0 * seen, np.ones(2))
    expected = amounts @ shapes
    beyond_noise = (np.abs(seen - expected) - 1.5 * np.sqrt(expected)).clip(min=0)
    return bool(beyond_noise.sum() < BARE_SHARE * amounts[0])


def _bare_source_misfit(observation: Observation, detector: int) -> Misfit:
    """The Poisson deviance, up to a constant, of a source over the background and a flat sky."""
    good = observation.mask[detector]
    seen = observation.counts[detector].sum(axis=0)[good]
    known = (observation.background[detector] * observation.weight[detector].sum())[good]

    def deviance(source: np.ndarray) -> float:
        shapes = np.array([source[good] / source[good].sum(), np.full(len(seen), 1 / len(seen))])
        amounts = fit_amounts(shapes, seen, known, np.ones(2))
        expected = amounts @ shapes + known + 1e-300
        return float(2 * (expected - seen * np.log(expected)).sum())

    return deviance


def _composed(misfit: Misfit, render: Callable[[np.ndarray], np.ndarray]) -> Misfit:
    return lambda change: misfit(render(change))


def _best(misfit: Misfit, limit: float, free: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    """The best `(y, x, blur)`, with those that are not `free` held at 0."""

    def spread(values: np.ndarray) -> np.ndarray:
        return np.bincount(free, values, 3)

    start, bound = np.array([0, 0, 0.5])[list(free)], np.full(len(free), limit)
    best = spread(minimise(lambda values: misfit(spread(values)), start, -bound, bound))
    return np.array([best[0], best[1], abs(best[2])])


def _significant(misfit: Misfit, best: np.ndarray, limit: float) -> np.ndarray:
    """The fit without its offset, its blur, or both, if the data do as well that way."""
    options = [(0, np.zeros(3)), (1, _best(misfit, limit, [2])), (2, _best(misfit, limit, [0, 1]))]
    for parameters, change in options:
        if misfit(change) - misfit(best) < special.chdtri(3 - parameters, 1 / ODDS):
            return change
    return best
