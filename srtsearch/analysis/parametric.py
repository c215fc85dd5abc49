"""A Poisson fit of a nebula that has few parameters, beside the sources and the background."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Numbers
from srtsearch.kernels.backend import CPU

# Only so many sources, the nearest to the nebula, are fitted again.
FREE_SOURCES = 20
# A fit ends when a step gains less deviance than this, or after so many steps.
TOLERANCE, STEPS = 1e-3, 100
# The change of a parameter by which its derivative is taken.
NUDGE = 1e-5

# From the parameters to the brightness `[Y, X]` of a unit flux, on the sky's grid.
Drawing = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The most likely values: the nebula's flux, its parameters, and then the other amounts.

    Attributes:
        information: Fisher's matrix of all values.
        expected: The counts `[p, cell]` in the good cells.
    """

    values: np.ndarray
    deviance: float
    information: np.ndarray
    expected: np.ndarray
    converged: bool

    @property
    def flux(self) -> float:
        return float(self.values[0])

    @property
    def covariance(self) -> np.ndarray:
        """A value that the photons leave open gets a huge variance."""
        scale = np.sqrt(np.diag(self.information)) + 1e-100
        scaled = self.information / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(scaled)
        return np.asarray((vectors / values.clip(min=1e-12)) @ vectors.T / np.outer(scale, scale))


class ParametricFit:
    """Fisher scoring, with Marquardt's damping. A cell is a good pixel of one detector.

    `fluxes[s, p]` are where the sources start from, and `centre` is the nebula's index in the
    field. A background is fitted too if it was found from the photons, or if none was given.
    """

    def __init__(self, observation: Observation, fluxes: np.ndarray, centre: Numbers) -> None:
        mask = observation.mask
        self._mask, self._efficiency = mask, observation.response.efficiency
        self._operator = observation.response.operator(CPU, np.float64)
        self._counts = np.moveaxis(observation.counts, 1, 0)[:, mask]
        self._weight = observation.weight.T[:, np.nonzero(mask)[0]]

        known = observation.background.copy()
        # Each part's image, and its amounts to start from.
        steady: list[tuple[np.ndarray, np.ndarray]] = []
        pulsed: list[tuple[np.ndarray, np.ndarray]] = []
        distances = [np.hypot(*np.subtract(each, centre)) for each in observation.sources]
        nearest = np.argsort(distances)[:FREE_SOURCES]
        for index, (box, stamp) in enumerate(observation.stamps):
            pulses = len(self._counts) > 1 and index not in observation.steady
            if pulses or index in nearest:
                image = observation.source_image(index)[mask] * observation.source_efficiency[index]
                (pulsed if pulses else steady).append((image, fluxes[index]))
            else:
                known[:, *box] += fluxes[index, 0] * stamp.clip(min=0)
        for index, level in enumerate(observation.plain_background):
            if index in observation.free_backgrounds or not level.any():
                shape = np.zeros(mask.shape)
                shape[index] = observation.background_shapes[index]
                known[index] = (known[index] - level).clip(min=0)
                steady.append((shape[mask], np.array([level.sum() / shape.sum()])))
        self._known = known[mask]
        self._steady, self._pulsed = (
            np.reshape([image for image, _ in each], (-1, len(self._known)))
            for each in (steady, pulsed)
        )
        self.amounts = np.concatenate([[each[0] for _, each in steady], *(f for _, f in pulsed)])
        # Keeps a photon where the model has none from costing infinitely much.
        self._floor = 1e-6 * self._counts.sum() / self._weight.sum()

    def solve(
        self,
        drawing: Drawing,
        start: Numbers,
        lowest: Numbers,
        highest: Numbers,
        amounts: np.ndarray | None = None,
    ) -> Estimate:
        """The three lists have the flux and then the parameters. Equal bounds fix a value."""
        count, amounts = len(start), self.amounts if amounts is None else amounts
        low = np.append(lowest, np.zeros(len(amounts)))
        high = np.append(highest, np.full(len(amounts), np.inf))
        values = np.append(start, amounts).clip(low, high)
        image = self._image(drawing, values[1:count])
        expected, damping, converged = self._expected(values, count, image), 1e-3, False
        deviance = self._deviance(expected)
        for _ in range(STEPS):
            slopes = self._slopes(drawing, values[:count], image)
            score, information = self._scored(slopes, expected)
            if converged:
                break
            is_held = ((values <= low) & (score <= 0)) | ((values >= high) & (score >= 0))
            while not converged:
                tried = (values + _step(information, score, ~is_held, damping)).clip(low, high)
                new_image = self._image(drawing, tried[1:count]) if count > 1 else image
                new_expected = self._expected(tried, count, new_image)
                gain = deviance - self._deviance(new_expected)
                if gain >= 0:
                    values, image, expected = tried, new_image, new_expected
                    deviance, converged = deviance - gain, gain < TOLERANCE
                    damping /= 10
                    break
                damping, converged = max(10 * damping, 1e-3), damping > 1e6
        return Estimate(values, deviance, information, expected, converged)

    def images(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Return the observed and the expected counts `[y, x]`."""
        both = np.zeros((2, *self._mask.shape))
        both[:, self._mask] = self._counts.sum(axis=0), estimate.expected.sum(axis=0)
        return both[0].sum(axis=0), both[1].sum(axis=0)

    def counts_of(self, sky: np.ndarray) -> float:
        """Return how many counts a sky gives in all."""
        return float((self._weight @ self._image(lambda _: sky, np.zeros(0))).sum())

    def _image(self, drawing: Drawing, parameters: np.ndarray) -> np.ndarray:
        return np.asarray(self._operator.forward(drawing(parameters) * self._efficiency))[
            self._mask
        ]

    def _slopes(self, drawing: Drawing, nebula: np.ndarray, image: np.ndarray) -> np.ndarray:
        """Return the rate's derivatives `[value, cell]` by all but the pulsed fluxes."""
        flux, parameters = nebula[0], nebula[1:]
        nudged = (parameters + NUDGE * each for each in np.eye(len(parameters)))
        slopes = [flux * (self._image(drawing, each) - image) / NUDGE for each in nudged]
        return np.vstack([image, *slopes, self._steady])

    def _expected(self, values: np.ndarray, count: int, image: np.ndarray) -> np.ndarray:
        amounts, fluxes = np.split(values[count:], [len(self._steady)])
        steady = (self._known + values[0] * image + amounts @ self._steady).clip(min=0)
        pulsed = fluxes.reshape(-1, len(self._counts)).T @ self._pulsed
        return np.asarray(self._weight * (steady + pulsed + self._floor))

    def _deviance(self, expected: np.ndarray) -> float:
        return float(2 * special.kl_div(self._counts, expected).sum())

    def _scored(self, slopes: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood's gradient, and Fisher's matrix."""
        residual = self._weight * (self._counts / expected - 1)
        curvature, pulsed = self._weight**2 / expected, self._pulsed
        score = np.append(slopes @ residual.sum(axis=0), pulsed @ residual.T)
        information, steady = np.zeros((len(score), len(score))), slice(len(slopes))
        information[steady, steady] = (slopes * curvature.sum(axis=0)) @ slopes.T
        for phase, weights in enumerate(curvature):
            own, weighted = slice(len(slopes) + phase, None, len(curvature)), pulsed * weights
            information[own, own] = weighted @ pulsed.T
            information[own, steady] = weighted @ slopes.T
            information[steady, own] = information[own, steady].T
        return score, information


def _step(
    information: np.ndarray, score: np.ndarray, free: np.ndarray, damping: float
) -> np.ndarray:
    scale = np.sqrt(np.diag(information)[free]) + 1e-100
    scaled = information[np.ix_(free, free)] / np.outer(scale, scale)
    step = np.zeros(len(score))
    damped = scaled + (damping + 1e-12) * np.eye(len(scale))
    step[free] = np.linalg.solve(damped, score[free] / scale) / scale
    return step
