"""Expected counts as a few images and their amounts, which is far smaller than their cube."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Expected:
    """`m[c, p, y, x]` is the sum over `k` of `amounts[c, p, k] * images[c, k, y, x]`."""

    amounts: np.ndarray
    images: np.ndarray

    @classmethod
    def of(
        cls,
        steady: np.ndarray,
        sources: Iterable[np.ndarray],
        fluxes: np.ndarray,
        weight: np.ndarray,
    ) -> "Expected":
        """From the rate `[c, y, x]` that all phases share, and sources `[s, c, y, x]`, `[s, p]`."""
        amounts = np.vstack((np.ones(weight.shape[1]), fluxes)).T * weight[..., None]
        return cls(amounts, np.stack((steady, *sources), axis=1))

    def cube(self) -> np.ndarray:
        flat = self.amounts @ self.images.reshape(*self.images.shape[:2], -1)
        return flat.reshape(*flat.shape[:2], *self.images.shape[2:])

    def at(self, planes: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """In the cells with these flat indices of `(c, p)` and of `(c, y, x)`."""
        values = np.zeros(len(planes))
        for k in range(self.amounts.shape[2]):
            values += self.amounts[..., k].take(planes) * self.images[:, k].take(pixels)
        return values

    def sums(self, mask: np.ndarray) -> tuple[float, float]:
        """Of `m` and of its square, over the pixels of a mask `[c, y, x]` in all phases."""
        images = (self.images * mask[:, None]).reshape(*self.images.shape[:2], -1)
        # As matrix-vector products, because BLAS is slow at so thin a matrix product.
        overlaps = (images[:, None] @ images[..., None])[..., 0]
        total = (self.amounts * images.sum(axis=2)[:, None]).sum()
        return float(total), float(((self.amounts @ overlaps) * self.amounts).sum())
