"""The shapes that a point's image may have: a PSF that is moved and blurred, or a formula."""

from collections.abc import Sequence

import numpy as np

from srtsearch.calibration.neighbourhood import NUDGE, Patch
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.instrument.profile import Profile
from srtsearch.instrument.psf import Numbers, Psf, shifted_and_blurred
from srtsearch.instrument.response import ConvolutionResponse

# A shape's values: its offset in y and x, its width, two of ovality, and a formula's steepness.
OFFSET, WIDTH, OVAL, STEEPNESS = [0, 1], [2], [3, 4], [5]
# The prior widths of a formula's size, ovality and steepness, with and without a mission's word.
OF_A_MISSION, OF_NO_MISSION = (0.25, 0.12, 0.12, 0.2), (1.0, 0.12, 0.12, 0.6)
# The index of a King profile of which nothing is known.
USUAL_INDEX = 2.0


class Shapes:
    """A family of images on a patch, around one whose values are all 0.

    Attributes:
        priors: The standard deviation of each value a priori.
    """

    priors: np.ndarray

    def linearised(self, values: np.ndarray, free: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the image of these values, and its slope in each of the `free` ones."""
        raise NotImplementedError

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest values that have an image."""
        return values


class BlurredPoint(Shapes):
    """A point through the observation's own response, moved and blurred.

    Its width is the variance that is added to the PSF, and its oval is as in `blur_variances`.

    Args:
        detector: The one that sees it; by default all of them together.
        usual_blur: The blur, in pixels, that is usual a priori; by default the PSF's own core.
    """

    def __init__(
        self,
        observation: Observation,
        position: Position,
        patch: Patch,
        detector: int | None = None,
        usual_blur: float | None = None,
    ) -> None:
        self._observation, self._position, self._patch = observation, position, patch
        live = observation.weight.sum(axis=1)
        self._detectors = list(range(len(live))) if detector is None else [detector]
        self._gain = (live[:, None, None] * patch.of(observation.coverage))[self._detectors]
        core = observation.core_width
        self.priors = np.repeat([max(core, 1), (usual_blur or core) ** 2], [2, 3])

    def linearised(self, values: np.ndarray, free: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        images = self._unmasked(values)
        padded = np.pad(images, ((0, 0), (1, 1), (1, 1)), "edge")
        yy, xx = np.diff(padded[:, :, 1:-1], 2, axis=1), np.diff(padded[:, 1:-1], 2, axis=2)
        xy = np.gradient(np.gradient(images, axis=1), axis=2)
        # A blur is a diffusion, so its slopes are the image's curvatures.
        slopes = dict(zip(WIDTH + OVAL, ((yy + xx) / 2, (yy - xx) / 2, xy), strict=True))
        for index in set(free) & set(OFFSET):
            slopes[index] = (
                self._unmasked(values + NUDGE * np.eye(len(values))[index]) - images
            ) / NUDGE
        return (self._gain * images).sum(axis=0), np.array(
            [(self._gain * slopes[index]).sum(axis=0) for index in free]
        )

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return np.append(values[OFFSET], as_blur(values[WIDTH + OVAL]))

    def _unmasked(self, values: np.ndarray) -> np.ndarray:
        """Return each detector's image as if nothing hid it, since a mask is not blurred."""
        observation, patch, response = self._observation, self._patch, self._observation.response
        position = self._position.moved(values[OFFSET])
        taps = list(observation.taps(position))
        if isinstance(response, ConvolutionResponse) and taps:
            corner = np.array(observation.on_sky(patch.corner), int)
            images = response.unmasked_stamp(taps, corner, patch.shape)
        else:
            images = patch.of(observation.stamp(position, (slice(0, None), slice(0, None))))
        images, (variance,) = images[self._detectors], values[WIDTH]
        return (
            shifted_and_blurred(images, (0, 0), variance**0.5, values[OVAL]) if variance else images
        )


def as_blur(shape: np.ndarray) -> np.ndarray:
    """Return the nearest variance and oval that need no sharpening along any direction."""
    variance, oval = shape[0], shape[1:]
    half = float(np.hypot(*oval))
    long, short = max(variance + half, 0), max(variance - half, 0)
    return np.array([(long + short) / 2, *(oval * (long - short) / (2 * half or 1))])


class Formula(Shapes):
    """A round profile, moved, scaled, stretched, and with steeper or shallower wings.

    Its width and its steepness are the logarithms of factors.

    Args:
        coverage: The observed share of each of the field's pixels.
        is_known: Whether the profile is the mission's, and not just a guess.
    """

    def __init__(
        self,
        profile: Profile,
        position: Position,
        patch: Patch,
        coverage: np.ndarray,
        is_known: bool,
    ) -> None:
        self._profile, self._position, self._patch = profile, position, patch
        self._coverage = patch.of(coverage)
        self.priors = np.append([profile.fwhm] * 2, OF_A_MISSION if is_known else OF_NO_MISSION)

    def profile(self, values: np.ndarray) -> Profile:
        return self._profile.reshaped(*np.exp(values[WIDTH + STEEPNESS]))

    def position(self, values: np.ndarray) -> Position:
        return self._position.moved(values[OFFSET])

    def psf(self, values: np.ndarray, reach: int, offset: Numbers = (0, 0)) -> Psf:
        """Return the PSF, with its peak `offset` from its centre."""
        first, second = values[OVAL]
        stretch, angle = np.exp(np.hypot(first, second)), np.arctan2(second, first) / 2
        return self.profile(values).psf((1, 1), reach, offset, stretch, angle)

    def linearised(self, values: np.ndarray, free: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        image = self._image(values)
        nudged = np.array(
            [self._image(values + NUDGE * step) for step in np.eye(len(values))[free]]
        )
        return image, (nudged - image) / NUDGE

    def _image(self, values: np.ndarray) -> np.ndarray:
        patch, position = self._patch, self.position(values)
        reach = patch.half + int(np.abs(np.subtract(position.pixel, patch.middle)).max())
        psf = self.psf(values, reach, np.subtract(position, position.pixel))
        return self._coverage * psf.around(patch.index_of(Position(*position.pixel)), patch.shape)
