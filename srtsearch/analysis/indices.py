"""Photon indices, from the fluxes of several bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from srtsearch.analysis.physical import Conversion
from srtsearch.analysis.ranges import Z_90
from srtsearch.instrument.effective_area import INDICES, photons_within

# The model is nearly straight in the index, so a few steps settle it.
STEPS = 6


class Measured(NamedTuple):
    """One band's values, and the same in its refits `[n, ...]`.

    `reach` is how far a flux's 90% range goes from it, as a share.
    """

    values: np.ndarray
    refits: np.ndarray
    reach: float = 0.0


class Indices(NamedTuple):
    """A fit's outcome, which is NaN without light in every band.

    `reach` is that of the 90% range, if the bands' ranges are independent.
    """

    value: np.ndarray
    error: np.ndarray
    chi2: np.ndarray
    reach: np.ndarray


def reach_of(flux: float, ends: Sequence[float] | None) -> float:
    """Return the share by which a range reaches from its flux, on its longer side."""
    return max(flux - ends[0], ends[1] - flux) / flux if ends and flux else 0.0


@dataclass(frozen=True, eq=False)
class IndexFitter:
    """Fits a power law to the image's units in each band, through that band's own response."""

    conversions: Mapping[str, Conversion]

    @classmethod
    def among(cls, conversions: Mapping[str, Conversion]) -> "IndexFitter | None":
        """Take the bands that have an area and an energy, and overlap no narrower one."""
        known = {name: c.energy for name, c in conversions.items() if c.collectors and c.energy}
        kept: dict[str, tuple[float, float]] = {}
        for name, (low, high) in sorted(known.items(), key=lambda each: each[1][1] / each[1][0]):
            if all(high <= other[0] or low >= other[1] for other in kept.values()):
                kept[name] = low, high
        if len(kept) < 2:
            return None
        return cls({name: each for name, each in conversions.items() if name in kept})

    def fit(self, measured: Mapping[str, Measured]) -> Indices:
        """Weigh each band by its range, or by its noise where it has none."""
        bands = [measured[name] for name in self.conversions]
        values = np.array([each.values for each in bands], float)
        errors = np.array([each.refits.std(axis=0, ddof=1) for each in bands])
        is_lit = ((values > 0) & (errors > 0)).all(axis=0)
        values = np.where(is_lit, values, 1)
        noise = np.where(is_lit, errors / values, 1)
        spreads = np.array(
            [np.maximum(n, b.reach / Z_90) for n, b in zip(noise, bands, strict=True)]
        )
        weights, curves, index = spreads**-2, self._curves(), np.full(is_lit.shape, 2.0)

        def centred(each: np.ndarray) -> np.ndarray:
            return np.asarray(each - np.average(each, axis=0, weights=weights))

        for _ in range(STEPS):
            residuals, slopes = centred(np.log(values) - curves(index)), centred(curves(index, 1))
            # How far the index moves with the logarithm of each band's value.
            gains = weights * slopes / (weights * slopes**2).sum(axis=0)
            index = (index + (gains * residuals).sum(axis=0)).clip(INDICES[0], INDICES[-1])
        is_known = is_lit & (index > INDICES[0]) & (index < INDICES[-1])
        error, spread = (np.linalg.norm(gains * each, axis=0) for each in (noise, spreads))
        chi2 = (weights * residuals**2).sum(axis=0)
        return Indices(*np.where(is_known, [index, error, chi2, Z_90 * spread], np.nan))

    def record(self, measured: Mapping[str, Measured]) -> dict[str, Any]:
        """Return the fit to one flux in each band, for JSON."""
        index, error, chi2, reach = map(float, self.fit(measured))
        if np.isnan(index):
            return dict.fromkeys(("index", "error", "range", "chi2"))
        return {
            "index": index,
            "error": error,
            "range": [index - reach, index + reach],
            "chi2": chi2,
        }

    def _curves(self) -> CubicSpline:
        """Return the logarithm of each band's units for a unit norm, as a function of the index."""
        indices, units = np.array(INDICES), []
        for each in self.conversions.values():
            assert each.energy
            units.append(photons_within(each.energy, indices) / each.photons_per_unit(indices))
        return CubicSpline(indices, np.log(units), axis=1)
