"""Fitting the first source's image through the PSF as it stands: its place, offset and blur."""

import numpy as np
from scipy import ndimage, optimize

from srtsearch.calibration.denoise import smoothed
from srtsearch.calibration.field import Field
from srtsearch.calibration.neighbourhood import WHILE_FITTING, Neighbourhood, Patch
from srtsearch.calibration.peaks import find_peaks, strongest_peak
from srtsearch.calibration.point_images import BareImage, LoneImage, SteadyImage
from srtsearch.calibration.psf_errors import OF_A_FORMULA
from srtsearch.calibration.pulse import STRONG, LightCurve, pulsed_image
from srtsearch.calibration.shape_fit import ShapeFit, fit_pulsar, fit_shape
from srtsearch.calibration.shapes import OFFSET, BlurredPoint
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position

# A pulsar's image is smoothed as little as still gives its peak so many sigmas.
CLEAR_PEAK = 30
# From so many sigmas, a peak's width is its own and not the noise's.
CLEAR_POINT = 10


def fit_target(
    observation: Observation, curve: LightCurve, position: Position, free: list[int]
) -> ShapeFit:
    """Fit a `BlurredPoint` there. A strong pulse decides alone, as the nebula cancels in it."""
    if curve.sigmas >= STRONG:
        return fit_pulsed_target(observation, curve, position, free)
    steady = steady_image(observation, position)
    patch = steady.near.patch
    shapes = BlurredPoint(observation, position, patch)
    if not curve.is_significant:
        return fit_shape(shapes, [steady], free)
    pulsed = BareImage.pulsed(observation, curve.rate).through(patch.of)
    return fit_pulsar(shapes, pulsed, steady, free, disputed=free)


def fit_pulsed_target(
    observation: Observation, curve: LightCurve, position: Position, free: list[int]
) -> ShapeFit:
    """Fit a `BlurredPoint` there to the pulsed image alone."""
    patch = Patch.around(position, observation.core_width)
    pulsed = BareImage.pulsed(observation, curve.rate).through(patch.of)
    return fit_shape(BlurredPoint(observation, position, patch), [pulsed], free)


def fit_lone_target(observation: Observation, position: Position, free: list[int]) -> ShapeFit:
    """Fit a `BlurredPoint` there to all counts, as if it had no nebula."""
    patch = Patch.around(position, observation.core_width)
    live = observation.weight.sum(axis=1)
    image = LoneImage(
        counts=patch.of(observation.counts.sum(axis=(0, 1))),
        background=patch.of(np.tensordot(live, observation.background, 1)),
        flat=patch.of(np.tensordot(live, observation.coverage, 1)),
    )
    return fit_shape(BlurredPoint(observation, position, patch), [image], free)


def steady_image(observation: Observation, position: Position) -> SteadyImage:
    """Return the counts around the target, before any other source is known."""
    field = Field(observation)
    dark = field.light([])
    return SteadyImage(Neighbourhood(field, position, dark, field.floor(dark), WHILE_FITTING))


def locate_source(observation: Observation, curve: LightCurve) -> Position:
    """Return the place of the pulsar, or without a pulse, of the strongest point."""
    image, near = observation.counts.sum(axis=(0, 1)), np.ones(observation.shape, bool)
    if curve.is_significant:
        image, near = (
            BareImage.pulsed(observation, curve.rate).seen,
            _around_focus(observation, curve),
        )
    start = strongest_peak(image, observation.coverage.mean(axis=0), observation.core_width, near)
    offset = fit_target(observation, curve, start, OFFSET).values[OFFSET]
    return start.moved(offset).within(observation.shape).rounded()


def unresolved_peak(observation: Observation) -> Position | None:
    """Return the field's brightest place, if it is no wider than a PSF's formula may be wrong.

    The test for a star trusts the PSF's shape, and so fails such a point. Its width is taken at
    half of its height above the empty sky, so a peak that has much nebula around it is wide.
    """
    field = Field(observation)
    flat = smoothed(field.flat, field.good, field.core).clip(min=1e-9 * field.flat.max())
    sky = smoothed(field.counts - field.background, field.good, field.core) / flat
    sky = (sky - field.floor(field.light([]))) * field.good
    peak = Position.of(np.unravel_index(sky.argmax(), sky.shape))
    peaks = find_peaks(field.counts, field.flat, field.background, field.core)
    if not any(s > CLEAR_POINT and peak.distance_to(at) < 2 * field.core for at, s in peaks):
        return None
    top = _top(sky, peak)
    whole = (slice(0, sky.shape[0]), slice(0, sky.shape[1]))
    point = smoothed(field.point(peak, whole), field.good, field.core)
    if top.sum() > _top(point, peak).sum() * (1 + OF_A_FORMULA.gross) ** 2:
        return None
    return Position.of(ndimage.center_of_mass((sky - sky.max() / 2) * top)).rounded()


def _top(image: np.ndarray, peak: Position) -> np.ndarray:
    """Return the pixels around a peak that have over half of its height."""
    labels = ndimage.label(image >= image[peak.pixel] / 2)[0]
    return np.asarray(labels == labels[peak.pixel])


def locate_pulsar(observation: Observation, curve: LightCurve) -> Position:
    """Return the summit of the pulsed image, for when there is no PSF yet."""
    slopes, variances = pulsed_image(observation.counts, observation.weight, curve.rate)
    image, variance = slopes.sum(axis=0), variances.sum(axis=0)
    widest, near = curve.focus.width if curve.focus else 3.0, _around_focus(observation, curve)
    for width in (each for each in (1.0, 1.5, 2.0, 3.0, widest) if each <= widest):
        smooth = ndimage.gaussian_filter(image, width, mode="constant")
        peak = np.unravel_index((smooth * near).argmax(), smooth.shape)
        noise = ndimage.gaussian_filter(variance, width / 2**0.5)[peak] / (4 * np.pi * width**2)
        if smooth[peak] ** 2 > CLEAR_PEAK**2 * noise:
            break
    y, x = np.indices(image.shape)

    def depth(position: np.ndarray) -> float:
        window = np.exp(-((y - position[0]) ** 2 + (x - position[1]) ** 2) / (2 * width**2))
        return -float((image * window).sum() / abs(smooth[peak] or 1))

    start = Position.of(peak)
    ends = (start.moved((step, step)).within(image.shape) for step in (-1, 1))
    summit = optimize.minimize(depth, start, method="L-BFGS-B", bounds=optimize.Bounds(*ends)).x
    return Position.of(summit).rounded()


def _around_focus(observation: Observation, curve: LightCurve) -> np.ndarray:
    if curve.focus is None:
        return np.ones(observation.shape, bool)
    return curve.focus.weights(observation.shape) > 0.1
