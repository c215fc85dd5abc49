"""The PSF of a pulsar whose pulse is too faint to draw it.

The steady image has many more photons, and shows the PSF's core above any smooth nebula. So a
formula is fitted to both images, and the pulse has the last word where they disagree.
"""

import numpy as np
from scipy import optimize

from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.point_images import BareImage
from srtsearch.calibration.shape_fit import fit_pulsar, measured
from srtsearch.calibration.shapes import OFFSET, OVAL, STEEPNESS, USUAL_INDEX, WIDTH, Formula
from srtsearch.calibration.target import steady_image
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import Psf, mixed, radii

# From so many sigmas, the pulse alone gives the better PSF.
CLEAR = 40.0
# A round halo of up to this share of the source is taken for its wings, unless the pulse objects.
HALO = 0.25
# The steady image's cells follow the core, so they are laid again once that is known.
ROUNDS = 2


def fit_faint_psf(
    alone: Observation, pulsed: BareImage, start: Position, mission: Profile | None
) -> tuple[Psf, Position]:
    """Return one detector's PSF, and the place at which its centre belongs.

    `mission` is the usual profile in pixels, if that is known.
    """
    profile = mission or _rough_profile(pulsed, start)
    reach, free = max(alone.shape), OFFSET + WIDTH + STEEPNESS
    psf, place, values = profile.psf((1, 1), reach), start, None
    for _ in range(ROUNDS):
        steady = steady_image(alone.with_psfs({0: psf}), place)
        patch = steady.near.patch
        shapes = Formula(profile, start, patch, alone.coverage[0], is_known=mission is not None)
        fit = fit_pulsar(shapes, pulsed.through(patch.of), steady, free, WIDTH + STEEPNESS, values)
        values = fit.values
        psf, place = shapes.psf(values, reach), shapes.position(values).within(alone.shape)
    # Step by step, an oval would run off along one spike of a PSF, and leave the nebula the others.
    values = fit.values.copy()
    oval = measured(shapes, fit.photons, values, OVAL).measurement
    values[OVAL] = oval.likeliest(shapes.priors[OVAL])
    return _with_halo(alone, pulsed, shapes.psf(values, reach), place), place


def _rough_profile(pulsed: BareImage, at: Position) -> Profile:
    """Return the usual King profile whose width matches the pulsed image best."""
    radius = radii(pulsed.seen.shape, at)
    widths = np.geomspace(1.5, max(radius.shape) / 3, 16).tolist()
    kings = [King.of_width(fwhm, USUAL_INDEX) for fwhm in widths]
    return Profile((max(kings, key=lambda king: float(pulsed.gain(king(radius)))),))


def _with_halo(alone: Observation, pulsed: BareImage, psf: Psf, place: Position) -> Psf:
    """Add the steady image's own wings, if they are faint enough to be a telescope's."""
    coverage, core = alone.coverage[0], alone.with_psfs({0: psf}).core_width
    sigmas = np.geomspace(2 * core, max(min(alone.shape) / 5, 2 * core), 8)
    halos = [Profile((King.gaussian(1, each),)).psf((1, 1), max(alone.shape)) for each in sigmas]
    images = coverage * [each.placed(np.array(place), alone.shape) for each in (psf, *halos)]
    rings = np.rint(8 * np.arcsinh(radii(alone.shape, place) / (2 * core))).astype(int)

    def in_rings(image: np.ndarray) -> np.ndarray:
        return np.bincount(rings.ravel(), image.ravel())

    background = alone.background[0] * alone.weight.sum()
    uneven = background - background[coverage > 0].min() * coverage
    seen = in_rings(alone.counts[0].sum(axis=0))
    noise = np.sqrt(seen + 1)
    wanted = (seen - in_rings(uneven)) / noise
    design = np.transpose([in_rings(each) / noise for each in (coverage, *images)])
    (_, *amounts), misfit = optimize.nnls(design, wanted, maxiter=1000)
    # The first two shapes are the flat sky and the PSF as it is.
    gain = optimize.nnls(design[:, :2], wanted)[1] ** 2 - misfit**2
    if not is_significant(gain, 1) or sum(amounts[1:]) > HALO * amounts[0]:
        return psf
    loss = pulsed.gain(images[0]) - pulsed.gain(np.tensordot(amounts, images, 1))
    return psf if is_significant(float(loss), 1) else mixed([psf, *halos], amounts)
