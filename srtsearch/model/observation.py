"""Everything that one fit needs to know: the photons and how they were observed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srtsearch.model.response import Response


@dataclass(frozen=True, eq=False)
class Observation:
    """Validated host arrays. Axes: detector `c`, phase `p`, source `s`, then `y` and `x`.

    Attributes:
        counts: Photons `[c, p, y, x]`, 0 where masked.
        response: The map from the sky, which has a margin, to the detectors.
        weight: Phase width times live fraction, `[c, p]`.
        background: Counts `[c, y, x]` over a whole, fully live exposure, 0 where masked.
        mask: True for the good pixels, `[c, y, x]`.
        sources: Each point source's `(y, x)` on the sky grid, from 0; may be fractional.
    """

    counts: np.ndarray
    response: Response
    weight: np.ndarray
    background: np.ndarray
    mask: np.ndarray
    sources: tuple[tuple[float, float], ...] = ()

    @property
    def origin(self) -> tuple[int, int]:
        """The sky index `(y, x)` of the first detector pixel. An odd spare row lies at the end."""
        sky, field = self.response.efficiency.shape, self.counts.shape[2:]
        return (sky[0] - field[0]) // 2, (sky[1] - field[1]) // 2

    @property
    def window(self) -> tuple[slice, slice]:
        """Where the detector's pixels lie on the sky grid."""
        (y, x), (height, width) = self.origin, self.counts.shape[2:]
        return slice(y, y + height), slice(x, x + width)

    @cached_property
    def pulsed_flux(self) -> np.ndarray:
        """`f0[s, p]`: the count rate of each phase above that of the faintest."""
        rate = (self.counts.sum(axis=(2, 3)) / self.weight).sum(axis=0)
        return np.tile(rate - rate.min(), (len(self.sources), 1))

    @cached_property
    def source_efficiency(self) -> np.ndarray:
        """The detected share of each source's flux, `[s]`."""
        return self._raw_source_images.sum(axis=(1, 2, 3))

    @cached_property
    def source_images(self) -> np.ndarray:
        """`d[s, c, y, x]`: where each source's photons land. Each sums to 1."""
        return self._raw_source_images / self.source_efficiency[:, None, None, None]

    @cached_property
    def _raw_source_images(self) -> np.ndarray:
        efficiency = self.response.efficiency
        images = np.zeros((len(self.sources), *self.mask.shape))
        for image, (y, x) in zip(images, self.sources, strict=True):
            for row, y_share in _cubic_taps(y, efficiency.shape[0]):
                for column, x_share in _cubic_taps(x, efficiency.shape[1]):
                    share = y_share * x_share * efficiency[row, column]
                    image += share * self.response.column(row, column)
        return np.maximum(images, 0)


def _cubic_taps(position: float, length: int) -> list[tuple[int, float]]:
    """Catmull-Rom weights. Linear interpolation would blur the source and leave a false ring."""
    first = int(np.floor(position))
    t = position - first
    shares = (
        -t * (1 - t) ** 2 / 2,
        1 + t * t * (3 * t - 5) / 2,
        t * (1 + 4 * t - 3 * t * t) / 2,
        -t * t * (1 - t) / 2,
    )
    taps = zip(range(first - 1, first + 3), shares, strict=True)
    return [(min(max(index, 0), length - 1), share) for index, share in taps if share]
