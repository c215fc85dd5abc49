"""The cells in which the photons around a place are counted, and the nebulae that may lie there."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

# A neighbourhood's radius, in sigmas of the PSF's core.
REACH = 8


class Texture(NamedTuple):
    """A nebula's logarithm is a quadratic plus a Gaussian field.

    Attributes:
        slope: The power with which the field's spectrum falls.
        size: The field's standard deviation.
        odds: How often, against smooth sky, it mimics a star on the survey. Real clouds have
            heavier tails than a Gaussian field, and little sky is as rough as each slope's last.
    """

    slope: float
    size: float
    odds: float = 1.0


TEXTURES = (
    Texture(3, 0.02),
    Texture(3, 0.08),
    Texture(3, 0.25, odds=20),
    Texture(3, 0.7, odds=2),
    Texture(3, 1.8, odds=0.02),
    Texture(7, 0.15),
    Texture(7, 0.7),
    Texture(7, 3.0, odds=0.02),
)
SMOOTHEST, MIDDLING, ALL = slice(0, 1), slice(3, 4), slice(None)
# So many of the field's modes are fitted.
MODES = 36
# The prior width of the logarithm of whatever is unknown, such as the quadratic's coefficients.
UNKNOWN = 3.0
LOG_ODDS = np.log([texture.odds for texture in TEXTURES])


class Cells(NamedTuple):
    """About a hundred cells, which are finer than the PSF's core in the middle.

    Attributes:
        sums: The matrix that sums the pixels of a square patch into them.
        slopes: What each unknown adds to the nebula's logarithm, `[texture, cell, unknown]`.
    """

    sums: sparse.csr_array
    slopes: np.ndarray


def ring_numbers(radius: np.ndarray, core: float) -> np.ndarray:
    """Number, from 0, rings that widen outward."""
    return np.rint(3.5 * np.arcsinh(radius / (2.5 * core)))


def half_side(core: float) -> int:
    return int(REACH * core) + 1


@lru_cache(maxsize=8)
def cells_for(core: float) -> Cells:
    half = half_side(core)
    y, x = np.indices((2 * half + 1,) * 2) - half
    sums = _ring_sectors(y, x, core)
    means = (sums / sums.sum(axis=1)[:, None]).tocsr()
    v, u = y.ravel() / half, x.ravel() / half
    quadratic = UNKNOWN * means @ np.transpose([u**0, u, v, u * u / 2, u * v / 2, v * v / 2])
    modes = {slope: _modes(means, core, slope) for slope in {each.slope for each in TEXTURES}}
    slopes = [np.hstack([quadratic, each.size * modes[each.slope]]) for each in TEXTURES]
    return Cells(sums, np.array(slopes))


def _ring_sectors(y: np.ndarray, x: np.ndarray, core: float) -> sparse.csr_array:
    """Cut the rings into sectors that are about as long as they are wide."""
    radius = np.hypot(y, x)
    ring = ring_numbers(radius, core)
    sectors = np.maximum(np.rint(22 * np.tanh(ring / 3.5)), 1)
    # The slight turn keeps the sectors' borders off the pixels' axes.
    sector = np.floor((np.arctan2(y, x) / (2 * np.pi) + 0.51) % 1 * sectors)
    inside = np.flatnonzero(radius <= half_side(core))
    names = (ring * sectors.max() + sector).ravel()[inside]
    cell = np.unique(names, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(cell)), (cell, inside)), (cell.max() + 1, y.size))


def _modes(means: sparse.csr_array, core: float, slope: float) -> np.ndarray:
    """Return the strongest principal components, on the cells, of a field of unit variance."""
    side = 2 * half_side(core) + 1
    grid = (fft.next_fast_len(2 * side, real=True),) * 2
    waves = 2 * np.pi * core * np.hypot(fft.fftfreq(grid[0])[:, None], fft.rfftfreq(grid[1]))
    # A core with wings passes waves much as an exponential does.
    power = (waves**2 + (2 / REACH) ** 2) ** (-slope / 2) * np.exp(-2.4 * waves)
    power /= fft.irfft2(power, grid)[0, 0]
    cells = (fft.rfft2(row.toarray().reshape(side, side), grid) for row in means)
    covariance = [means @ fft.irfft2(each * power, grid)[:side, :side].ravel() for each in cells]
    variances, modes = np.linalg.eigh(covariance)
    return (modes * np.sqrt(variances.clip(min=0)))[:, -MODES:]
