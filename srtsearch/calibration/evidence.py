"""How well a small model explains some counts, and the one level at which that is significant."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

# A PSF differs from what was assumed if chance would give the difference as rarely as this.
SIGMAS = 3.0
CHANCE = float(2 * special.ndtr(-SIGMAS))

STEPS, BACK_OFFS = 40, 8
# In log likelihood.
TOLERANCE = 0.05
# A step may ask for more than a float can hold.
LARGEST_EXPONENT = 30


def is_significant(gain: float, freedom: int) -> bool:
    """Tell whether so many more unknowns have gained more chi-squared than chance would."""
    return bool(gain > special.chdtri(freedom, CHANCE))


def down_weights(counts: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the factors that make each cell's counts as noisy as that error is large."""
    return np.asarray(1 / (1 + error**2 / np.maximum(counts, 1)))


class Term(NamedTuple):
    """The counts `usual * exp(slopes @ unknowns)`, whose unknowns are standard normal a priori.

    `usual` is `[n]` and `slopes` is `[n, k]`, over `n` cells. With a first axis, either holds
    one variant for each of several models.
    """

    usual: np.ndarray
    slopes: np.ndarray


class Posterior(NamedTuple):
    """Several fitted models. Every array has them along its first axis.

    Attributes:
        evidence: The logarithm of the likelihood, averaged over the unknowns.
        unknowns: By the name of each term, its best unknowns.
        counts: By the name of each term, the counts that it then gives.
        curvature: The inverse of the covariance of all unknowns, in the order of the terms.
    """

    evidence: np.ndarray
    unknowns: dict[str, np.ndarray]
    counts: dict[str, np.ndarray]
    curvature: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.sum(list(self.counts.values()), axis=0)

    def errors(self, term: str) -> np.ndarray:
        """Return the standard errors of one term's unknowns."""
        names = np.repeat(list(self.unknowns), [each.shape[1] for each in self.unknowns.values()])
        variances = np.linalg.inv(self.curvature).diagonal(axis1=1, axis2=2)
        return np.sqrt(variances[:, names == term])


def fit_terms(
    counts: np.ndarray, named: Mapping[str, Term], start: Mapping[str, np.ndarray] | None = None
) -> Posterior:
    """Fit each model, a sum of terms, by Fisher scoring. The evidence is Laplace's approximation.

    `start` holds the unknowns of some of the terms. The models are fitted side by side, because
    one alone is too small to be worth NumPy's calls.
    """
    terms = list(named.values())
    models = max(len(np.atleast_2d(term.usual * term.slopes[..., 0])) for term in terms)
    usual = np.stack([np.broadcast_to(t.usual, (models, len(counts))) for t in terms], axis=2)
    slopes = _joined([term.slopes for term in terms], (models, len(counts)))
    sizes = [term.slopes.shape[-1] for term in terms]
    owner = np.repeat(np.arange(len(terms)), sizes)
    owned = owner[:, None] == np.arange(len(terms))
    unknowns = np.zeros((models, len(owner)))
    for name, values in (start or {}).items():
        unknowns[:, owner == list(named).index(name)] = values

    def slopes_of(rows: np.ndarray) -> np.ndarray:
        return slopes if len(rows) == models else slopes[rows]

    def evaluated(rows: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponents = slopes_of(rows) @ (point[:, :, None] * owned)
        parts = usual[rows] * np.exp(np.minimum(exponents, LARGEST_EXPONENT)) + 1e-12
        misfit = special.kl_div(counts, parts.sum(axis=2)).sum(axis=1)
        return parts, misfit + (point**2).sum(axis=1) / 2

    def derivatives(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expected = parts[rows].sum(axis=2)
        changes = (parts[rows] / np.sqrt(expected)[..., None]).repeat(sizes, axis=2)
        changes *= slopes_of(rows)
        excess = (counts - expected) / np.sqrt(expected)
        ascent = (excess[:, None] @ changes)[:, 0] - unknowns[rows]
        return ascent, changes.transpose(0, 2, 1) @ changes + np.eye(len(owner))

    going = np.arange(models)
    parts, cost = evaluated(going, unknowns)
    curvature = np.zeros((models, len(owner), len(owner)))
    for _ in range(STEPS):
        ascent, curvature[going] = derivatives(going)
        step = np.linalg.solve(curvature[going], ascent[..., None])[..., 0]
        is_promising = (step * ascent).sum(axis=1) > 2 * TOLERANCE
        waiting, step, before = going[is_promising], step[is_promising], cost.copy()
        for _ in range(BACK_OFFS):
            if not len(waiting):
                break
            new_parts, new_cost = evaluated(waiting, unknowns[waiting] + step)
            is_better = new_cost < cost[waiting]
            moved = waiting[is_better]
            unknowns[moved] += step[is_better]
            parts[moved], cost[moved] = new_parts[is_better], new_cost[is_better]
            waiting, step = waiting[~is_better], step[~is_better] / 3
        going = np.flatnonzero(cost < before)
        if not len(going):
            break
    return Posterior(
        evidence=-cost - np.linalg.slogdet(curvature)[1] / 2,
        unknowns={name: unknowns[:, owner == index] for index, name in enumerate(named)},
        counts={name: parts[:, :, index] for index, name in enumerate(named)},
        curvature=curvature,
    )


def fit_linear(
    residual: np.ndarray,
    variance: np.ndarray,
    wanted: np.ndarray,
    others: Sequence[np.ndarray],
    log_priors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a sum of shapes `[n, k]` under Gaussian noise, in amounts that are standard normal.

    With a first axis, the `others` hold one variant for each of several models. Return the mean
    and the covariance of the `wanted` shapes' amounts, over the models as their evidence has it.
    """
    count, noise = wanted.shape[1], np.sqrt(variance)
    design = _joined([wanted, *others], (len(log_priors), len(residual))) / noise[:, None]
    ascent = (residual / noise) @ design
    curvature = design.transpose(0, 2, 1) @ design + np.eye(design.shape[2])
    units = np.broadcast_to(np.eye(design.shape[2], count), (*ascent.shape, count))
    solved = np.linalg.solve(curvature, np.concatenate([ascent[..., None], units], axis=2))
    amounts, covariances = solved[:, :, 0], solved[:, :count, 1:]
    evidence = ((amounts * ascent).sum(axis=1) - np.linalg.slogdet(curvature)[1]) / 2
    shares = special.softmax(evidence + log_priors)
    mean = shares @ amounts[:, :count]
    apart = amounts[:, :count] - mean
    return mean, np.tensordot(shares, covariances, 1) + (shares * apart.T) @ apart


def _joined(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Join them along their last axes, with the others broadcast to a shape."""
    return np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in arrays], -1)
