"""Power laws, and a detector's effective area for them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.interpolate import CubicSpline

# The photon indices at which an area is worked out. Sweeps store their areas in this order.
INDICES = tuple(np.linspace(-2, 8, 21).tolist())
ERG_PER_KEV = 1.602176634e-9

Energies = tuple[float, float]


def photons_within(energy: Energies, index: ArrayLike) -> np.ndarray:
    """Return the integral of `E ** -index` over a band in keV."""
    low, high = energy
    power, span = 1 - np.asarray(index, float), np.log(high / low)
    return np.asarray(low**power * span * special.exprel(power * span))


def erg_per_photon(energy: Energies, index: float) -> float:
    return float(ERG_PER_KEV * photons_within(energy, index - 1) / photons_within(energy, index))


def band_areas(edges: np.ndarray, areas: np.ndarray, energy: Energies) -> tuple[float, ...]:
    """Return the counts in a band per photon flux in that band, at each of the `INDICES`.

    `areas` are those with which photons of each true energy bin, `edges[2, n]`, land in the band.
    """
    indices = np.array(INDICES)
    photons = edges.mean(axis=0) ** -indices[:, None] * (edges[1] - edges[0])
    return tuple((photons @ areas / photons_within(energy, indices)).tolist())


def area_at(areas: Sequence[float], index: ArrayLike) -> np.ndarray:
    return np.exp(CubicSpline(INDICES, np.log(areas))(index))
