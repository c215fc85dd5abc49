"""Is there a nebula at all? A test against the point sources and background alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from srtsearch.analysis.significance import is_least, sigmas_beyond, sigmas_of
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
        randoms = (np.random.default_rng([self.seed, index, 1]) for index in indices)
        return [self._excess(random.poisson(self._expected)) for random in randoms]

    @property
    def observed(self) -> np.ndarray:
        return self._excess(self.observation.counts)

    @cached_property
    def _expected(self) -> np.ndarray:
        return fit_bare(self.observation).cube() * self.observation.mask[:, None]

    @cached_property
    def _excess(self) -> "_Excess":
        return _Excess(self.observation, self.calibration)


def significance(observed: np.ndarray, nulls: Sequence[np.ndarray]) -> tuple[float, float]:
    """Return the p-value and the sigmas, which beyond all the simulations are a lower bound."""
    excess = np.array([observed, *nulls])
    # For its rank, the observation is standardised like any null.
    strongest = _strongest(excess, excess.mean(axis=0), excess.var(axis=0))
    p_value = float((strongest >= strongest[0]).mean())
    if not is_least(p_value, len(nulls)):
        return p_value, sigmas_of(p_value)
    # Far out it would widen its own standard. So now each is measured by the other nulls alone.
    centred, count = excess - excess[1:].mean(axis=0), len(nulls)
    observed, others = centred[:1], centred[1:]
    means = -others / (count - 1)
    variances = ((others**2).sum(axis=0) - others**2) / (count - 1) - means**2
    (beyond,) = _strongest(observed, 0 * observed, others.var(axis=0))
    tail = _strongest(others, means, variances)
    return p_value, max(sigmas_of(p_value), sigmas_beyond(beyond, tail))


def _strongest(excess: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return each row's highest excess, once every scale has the same say."""
    return np.asarray(((excess - means) / (np.sqrt(variances.clip(min=0)) + 1e-12)).max(axis=1))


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
