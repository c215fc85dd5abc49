"""The smoothness penalty: a sum of squared differences between neighbouring pixels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from srtsearch.kernels.backend import Array, Backend
from srtsearch.kernels.differences import penalty_times

# Steered guides are sharper. To this power, they imprint their knots no more than others do.
STEERED_GUIDE = 0.6


class Links(NamedTuple):
    """The weight of each squared difference: `[Y - 1, X]`, `[Y, X - 1]`, `[2, Y - 1, X - 1]`.

    Single weights may be negative, but the whole penalty never is.
    """

    down: np.ndarray
    across: np.ndarray
    diagonals: np.ndarray | None = None

    def per_pixel(self) -> np.ndarray:
        """The sum of each pixel's links."""
        sums = np.zeros((self.across.shape[0], self.down.shape[1]))
        sums[1:] += self.down
        sums[:-1] += self.down
        sums[:, 1:] += self.across
        sums[:, :-1] += self.across
        if self.diagonals is not None:
            sums[1:, 1:] += self.diagonals[0]
            sums[:-1, :-1] += self.diagonals[0]
            sums[1:, :-1] += self.diagonals[1]
            sums[:-1, 1:] += self.diagonals[1]
        return sums


@dataclass(frozen=True, eq=False)
class Smoothing:
    """`sum(stiffness * (s[r] I[r] - s[q] I[q])**2)`, with `s` the `scale`; both are `[Y, X]`.

    A pair of pixels has the mean of their stiffnesses. In the paper both images are 1.

    With `returns`, a fit gets back the counts that smoothing takes (see `Cost`), each sky pixel in
    proportion to its intensity times that image. `first_fit` is the unknowns that the stiffness
    came from, and a good start.
    """

    scale: np.ndarray
    stiffness: np.ndarray
    returns: np.ndarray | None = None
    first_fit: np.ndarray | None = None

    @classmethod
    def of_the_paper(cls, shape: tuple[int, ...]) -> "Smoothing":
        return cls(np.ones(shape), np.ones(shape))

    def links(self) -> Links:
        each = self.stiffness
        return Links((each[1:] + each[:-1]) / 2, (each[:, 1:] + each[:, :-1]) / 2)

    def typical(self) -> np.ndarray:
        """Each pixel's stiffness, as the geometric mean over two directions."""
        return self.stiffness

    def over(self, guide: np.ndarray) -> Self:
        """Smoothing the nebula over this image, at an unchanged strength."""
        return replace(self, scale=self.scale / guide, stiffness=self.stiffness * guide**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class SteeredSmoothing(Smoothing):
    """With a direction: each 2 x 2 cell adds `(along[0] Dy + along[1] Dx)**2`.

    `Dy` and `Dx` are the cell's mean differences. A pair of pixels has the harmonic mean of their
    stiffnesses, so that a bright pixel is not tied down by its faint neighbour.
    """

    along: np.ndarray

    def links(self) -> Links:
        soft = 1 / self.stiffness
        down, across = 2 / (soft[1:] + soft[:-1]), 2 / (soft[:, 1:] + soft[:, :-1])
        # A cell's term is (a d1 + b d2)**2 in the differences along its two diagonals, and
        # 2 d1 d2 is the squares down its sides less those across.
        a, b = (self.along[0] + self.along[1]) / 2, (self.along[0] - self.along[1]) / 2
        mixed = a * b
        down[:, 1:] += mixed
        down[:, :-1] += mixed
        across[1:] -= mixed
        across[:-1] -= mixed
        return Links(down, across, np.array([a * a, b * b]))

    def typical(self) -> np.ndarray:
        added = np.pad((self.along**2).sum(axis=0), 1)
        return np.sqrt(self.stiffness * (self.stiffness + cell_means(added)))

    def over(self, guide: np.ndarray) -> Self:
        weakened = guide**STEERED_GUIDE
        return replace(super().over(weakened), along=self.along * cell_means(weakened))


class Penalty:
    """The penalty's matrix on a back end: the penalty is `I . times(I)`.

    `diagonal` is the matrix's own. Twice `bound`, as a diagonal matrix, is at least the penalty's.
    """

    def __init__(self, smoothing: Smoothing, backend: Backend, dtype: DTypeLike) -> None:
        def placed(values: np.ndarray) -> Array:
            return backend.xp.asarray(np.array(values, dtype, order="C"))

        links, squared = smoothing.links(), smoothing.scale**2
        self._xp = backend.xp
        self.scale, self.stiffness = placed(smoothing.scale), placed(smoothing.typical())
        self.unscale, self.squared_unscale = placed(1 / smoothing.scale), placed(1 / squared)
        self.bound = self.diagonal = placed(links.per_pixel() * squared)
        diagonals = None
        if links.diagonals is not None:
            diagonals = placed(links.diagonals)
            positive = Links(links.down.clip(min=0), links.across.clip(min=0), links.diagonals)
            self.bound = placed(positive.per_pixel() * squared)
        across = np.pad(links.across, ((0, 0), (0, 1))).ravel()[:-1]
        self.links = (self.scale, placed(links.down.ravel()), placed(across), diagonals)

    def times(self, image: Array) -> Array:
        return penalty_times(self._xp, image, *self.links)


def cell_means(images: np.ndarray) -> np.ndarray:
    """Of each 2 x 2 pixels of the last two axes."""
    rows = images[..., 1:, :] + images[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4


def eigenvalues(shape: tuple[int, ...]) -> np.ndarray:
    """The paper's penalty in the basis of the type-II cosine transform, where it is diagonal."""
    rows, columns = (wave_roughness(np.pi * np.arange(n) / n) for n in shape)
    return rows[:, None] + columns


def wave_roughness(angles: ArrayLike) -> np.ndarray:
    """The paper's penalty on waves along one axis that advance by these angles per pixel."""
    return 2 - 2 * np.cos(angles)
