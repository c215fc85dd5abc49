"""Is there a nebula at all? A test against the point sources and background alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from srtsearch.model.observation import Observation
from srtsearch.search.bare import fit_bare


@dataclass(frozen=True, eq=False)
class NullTest:
    """The statistic is the strongest excess over the bare model, at any place and scale.

    Its distribution comes from observations that are simulated from that model and refitted.
    """

    observation: Observation
    seed: int

    def __call__(self, indices: Sequence[int]) -> list[float]:
        """The statistic of one simulated observation per index."""
        expected, excess = fit_bare(self.observation), _Excess(self.observation)
        randoms = (np.random.default_rng([self.seed, index, 1]) for index in indices)
        return [
            excess(random.poisson(expected * self.observation.mask[:, None])) for random in randoms
        ]

    def p_value(self, nulls: Sequence[float]) -> float:
        seen = _Excess(self.observation)(self.observation.counts)
        return (1 + sum(null >= seen for null in nulls)) / (1 + len(nulls))


class _Excess:
    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self._shape = observation.mask.shape[1:]
        widths = observation.core_width * 2.0 ** np.arange(12)
        widths = widths[widths < 2 * max(*self._shape, widths[0])]
        rows, columns = (np.pi * np.arange(n) / n for n in self._shape)
        self._blurs = np.exp(-0.5 * widths[:, None, None] ** 2 * (rows[:, None] ** 2 + columns**2))
        self._areas = np.minimum(4 * np.pi * widths**2, observation.mask[0].size)[:, None, None]

    def __call__(self, counts: np.ndarray) -> float:
        expected = fit_bare(self._observation.with_counts(counts))
        seen, model = (
            fft.idctn(fft.dctn(each.sum(axis=(0, 1), dtype=float)) * self._blurs, axes=(1, 2))
            * self._areas
            for each in (counts, expected)
        )
        # Square roots even out the Poisson noise, so that no faint corner wins by chance.
        return float(
            (2 * (np.sqrt(seen.clip(min=0) + 0.375) - np.sqrt(model.clip(min=0) + 0.375))).max()
        )
