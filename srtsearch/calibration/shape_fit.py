"""The one fit of a shape to a point's image, be that pulsed or steady.

It places the target, refines and measures PSFs, and widens sources. They differ only in the family
of `shapes`, in which of its values are free, and in the images.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from srtsearch.calibration.evidence import is_significant
from srtsearch.calibration.point_images import BareImage, LoneImage, Measurement, SteadyImage
from srtsearch.calibration.shapes import Shapes

STEPS = 16
# A shape's slopes hold for about this share of each value's prior width.
LONGEST_STEP = 0.7
# A fit has settled once a step gains less chi-squared, or is a smaller share of the prior widths.
SETTLED_GAIN, SETTLED_STEP = 0.01, 2e-3

PointImage = BareImage | LoneImage | SteadyImage


class ShapeFit(NamedTuple):
    """A fitted shape: all its values, its image, and what `photons` measure of the free values."""

    values: np.ndarray
    image: np.ndarray
    measurement: Measurement
    photons: Sequence[PointImage]


def measured(
    shapes: Shapes, images: Sequence[PointImage], values: np.ndarray, free: list[int]
) -> ShapeFit:
    """Measure the `free` values to first order around these, without moving them."""
    image, slopes = shapes.linearised(values, free)
    parts = [each.measurement(image, slopes, values[free], shapes.priors[free]) for each in images]
    return ShapeFit(values, image, Measurement.joint(parts), images)


def fit_shape(
    shapes: Shapes, images: Sequence[PointImage], free: list[int], start: np.ndarray | None = None
) -> ShapeFit:
    """Take Gauss-Newton steps in the `free` values. The others stay as they start, by default 0."""
    values = np.zeros(len(shapes.priors)) if start is None else start
    priors, last, damping = shapes.priors[free], np.zeros(len(free)), 1.0
    for _ in range(STEPS):
        fit = measured(shapes, images, values, free)
        step = fit.measurement.likeliest(priors) - values[free]
        # A step that turns back has overshot, as happens where the shape fits badly.
        damping /= 2 if (step / priors) @ last < 0 else 1
        last = step / priors
        moved = values.copy()
        moved[free] += damping * step / max(np.abs(last).max() / LONGEST_STEP, 1)
        moved = shapes.nearest(moved)
        made, values = (moved - values)[free], moved
        gain = made @ fit.measurement.information @ made
        if gain < SETTLED_GAIN or np.abs(made / priors).max() < SETTLED_STEP:
            break
    return fit._replace(values=values)


def fit_pulsar(
    shapes: Shapes,
    pulsed: BareImage,
    steady: SteadyImage,
    free: list[int],
    disputed: list[int],
    start: np.ndarray | None = None,
) -> ShapeFit:
    """Fit a faint pulse together with the steady image, which has many more photons.

    A nebula could mislead that image about the `disputed` values, so the pulse has the last word.
    """
    both = fit_shape(shapes, [pulsed, steady], free, start)
    alone = fit_shape(shapes, [pulsed], disputed, both.values)
    if is_significant(float(pulsed.gain(alone.image) - pulsed.gain(both.image)), len(disputed)):
        return fit_shape(shapes, [pulsed], free, alone.values)
    return both


def significant_values(
    fit: Callable[[list[int]], ShapeFit], groups: Sequence[list[int]]
) -> np.ndarray:
    """Fit all these groups of values, and again without those that the photons do not need."""
    free = [index for group in groups for index in group]
    whole = fit(free)
    # A value that stayed at 0 has met its bound, as the blur does for a PSF that is too wide.
    moved = [place for place, index in enumerate(free) if whole.values[index]]
    needed = []
    for group in groups:
        rest = [place for place in moved if free[place] not in group]
        gain = whole.measurement.only(moved).gain - whole.measurement.only(rest).gain
        if is_significant(gain, len(group)):
            needed += group
    if needed == free:
        return whole.values
    return fit(needed).values if needed else 0 * whole.values
