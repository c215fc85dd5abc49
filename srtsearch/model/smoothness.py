"""The smoothness penalty: a sum of squared differences between neighbouring pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from srtsearch.kernels.differences import weighted_differences
from srtsearch.model.backend import Array, Backend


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


class Penalty:
    """The penalty's matrix on a back end: the penalty is `I . times(I)`."""

    def __init__(
        self,
        smoothing: Smoothing | None,
        shape: tuple[int, ...],
        backend: Backend,
        dtype: DTypeLike,
    ) -> None:
        self._xp = backend.xp
        smoothing = smoothing or Smoothing(np.ones(shape), np.ones(shape))
        flat, width = smoothing.stiffness.ravel(), shape[1]
        down, across = (flat[width:] + flat[:-width]) / 2, (flat[1:] + flat[:-1]) / 2
        across[width - 1 :: width] = 0
        links = sum(
            np.pad(each, pad)
            for each, n in ((down, width), (across, 1))
            for pad in ((n, 0), (0, n))
        )
        self.scale, self.stiffness, self.diagonal, self._down, self._across = (
            backend.xp.asarray(np.array(each, dtype))
            for each in (
                smoothing.scale,
                smoothing.stiffness,
                np.reshape(links, shape) * smoothing.scale**2,
                down,
                across,
            )
        )

    def times(self, image: Array) -> Array:
        return weighted_differences(self._xp, image, self.scale, self._down, self._across)


def eigenvalues(shape: tuple[int, ...]) -> np.ndarray:
    """The paper's penalty in the basis of the type-II cosine transform, where it is diagonal."""
    rows, columns = (wave_roughness(np.pi * np.arange(n) / n) for n in shape)
    return rows[:, None] + columns


def wave_roughness(angles: ArrayLike) -> np.ndarray:
    """The paper's penalty on waves along one axis that advance by these angles per pixel."""
    return 2 - 2 * np.cos(angles)
