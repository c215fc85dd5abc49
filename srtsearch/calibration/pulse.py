"""What the pulse alone reveals: its light curve, its significance and its image."""

from dataclasses import dataclass

import numpy as np
from scipy import special

# A pulse counts as detected from this many sigmas.
SIGNIFICANT = 5.0


@dataclass(frozen=True, eq=False)
class LightCurve:
    """Counts per unit weight in each phase, summed over detectors, tested against a constant."""

    rate: np.ndarray
    error: np.ndarray
    chi2: float

    @classmethod
    def of(cls, counts: np.ndarray, weight: np.ndarray) -> "LightCurve":
        """From counts `[c, p, y, x]` and weights `[c, p]`."""
        seen = counts.sum(axis=(2, 3))
        steady = weight * (seen.sum(axis=1) / weight.sum(axis=1))[:, None]
        chi2 = ((seen - steady).sum(axis=0) ** 2 / np.maximum(steady.sum(axis=0), 1e-300)).sum()
        return cls((seen / weight).sum(axis=0), np.sqrt((seen / weight**2).sum(axis=0)), chi2)

    @property
    def sigmas(self) -> float:
        """The one-sided Gaussian equivalent of the chi-squared test; 0 with a single phase."""
        freedom = len(self.rate) - 1
        if not freedom:
            return 0.0
        chance = special.chdtrc(freedom, self.chi2)
        if chance > 1e-300:
            return max(float(-special.ndtri(chance)), 0.0)
        return float(np.sqrt(self.chi2 - freedom * (1 + np.log(self.chi2 / freedom))))

    def __str__(self) -> str:
        return f"chi2 = {self.chi2:.1f} for {len(self.rate) - 1} dof, {self.sigmas:.1f} sigma"


def pulsed_image(
    counts: np.ndarray, weight: np.ndarray, profile: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's slope against a pulse `profile[p]`, and its variance, both `[c, y, x]`.

    Whatever is steady cancels. A profile of 1 (ON) and 0 (OFF) gives ON minus OFF, each
    divided by its weight. Phases where the profile is NaN are left out.
    """
    used = ~np.isnan(profile)
    counts, weight, profile = counts[:, used], weight[:, used], profile[used]
    contrast = profile - (weight @ profile / weight.sum(axis=1))[:, None]
    factors = contrast / (weight * contrast**2).sum(axis=1, keepdims=True)
    slope, variance = (np.einsum("cp,cpyx->cyx", f, counts) for f in (factors, factors**2))
    return slope, variance
