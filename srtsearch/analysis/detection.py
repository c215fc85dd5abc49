"""Is there a nebula at all? A test against the point sources and background alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from srtsearch.calibration.calibration import Calibration
from srtsearch.calibration.stages import Stars, Widths
from srtsearch.data.observation import Observation
from srtsearch.solvers.bare import fit_bare


@dataclass(frozen=True, eq=False)
class NullTest:
    """The statistic is the strongest excess over the bare model, at any place and scale.

    Its distribution comes from observations that are simulated from that model and refitted.
    """

    observation: Observation
    calibration: Calibration
    seed: int

    def __call__(self, indices: Sequence[int]) -> list[np.ndarray]:
        """The excess at each scale, for one simulated observation per index."""
        expected, excess = (
            fit_bare(self.observation).cube(),
            _Excess(self.observation, self.calibration),
        )
        randoms = (np.random.default_rng([self.seed, index, 1]) for index in indices)
        return [
            excess(random.poisson(expected * self.observation.mask[:, None])) for random in randoms
        ]

    def p_value(self, nulls: Sequence[np.ndarray]) -> float:
        excess = np.array(
            [_Excess(self.observation, self.calibration)(self.observation.counts), *nulls]
        )
        # Each scale gets the same say. The observation is standardised like any null.
        strongest = ((excess - excess.mean(axis=0)) / (excess.std(axis=0) + 1e-12)).max(axis=1)
        return float((strongest >= strongest[0]).mean())


class _Excess:
    def __init__(self, observation: Observation, calibration: Calibration) -> None:
        self._observation = observation
        # Stars that a null lacked by chance would count as its nebula, so sources stay as they are.
        self._calibration = calibration.without(Stars, Widths)
        self._shape = observation.mask.shape[1:]
        widths = observation.core_width * 2.0 ** np.arange(12)
        widths = widths[widths < 2 * max(*self._shape, widths[0])]
        rows, columns = (np.pi * np.arange(n) / n for n in self._shape)
        self._blurs = np.exp(-0.5 * widths[:, None, None] ** 2 * (rows[:, None] ** 2 + columns**2))
        self._areas = np.minimum(4 * np.pi * widths**2, observation.mask[0].size)[:, None, None]

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        drawn = self._calibration.for_fold(replace(self._observation, counts=counts))
        expected = fit_bare(drawn).cube()
        # A phase says more about a nebula the fainter the source is in it.
        totals = expected.sum(axis=(2, 3)) + 1
        weights = self._observation.weight / totals
        weights *= (weights * totals).sum() / (weights**2 * totals).sum()
        seen, model = (self._blurred(np.tensordot(weights, each, 2)) for each in (counts, expected))
        # Square roots even out the Poisson noise, so that no faint corner wins by chance.
        return (np.sqrt(seen + 0.375) - np.sqrt(model + 0.375)).max(axis=(1, 2))

    def _blurred(self, image: np.ndarray) -> np.ndarray:
        """The counts within a Gaussian of each width, at each place."""
        return fft.idctn(fft.dctn(image) * self._blurs, axes=(1, 2)).clip(min=0) * self._areas
