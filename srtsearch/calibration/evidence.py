"""How well a small Poisson model explains some counts, on average over its unknowns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

STEPS, BACK_OFFS = 40, 8
# In log likelihood.
TOLERANCE = 0.05
# A step may ask for more than a float can hold.
LARGEST_EXPONENT = 30


class Term(NamedTuple):
    """The counts `usual * exp(slopes @ unknowns)`, whose unknowns are standard normal a priori.

    `usual` is `[n]` and `slopes` is `[n, k]`, over `n` cells. With a first axis, either holds
    one variant for each of several models.
    """

    usual: np.ndarray
    slopes: np.ndarray


class Fits(NamedTuple):
    """Of each model: its log evidence, and by term, the best unknowns and the counts they give.

    `curvature` is the inverse of the covariance of all its unknowns.
    """

    evidence: np.ndarray
    unknowns: list[np.ndarray]
    counts: list[np.ndarray]
    curvature: np.ndarray


def fit_terms(
    counts: np.ndarray, terms: Sequence[Term], start: Sequence[np.ndarray] | None = None
) -> Fits:
    """Fit each model, a sum of terms, by Fisher scoring. The evidence is Laplace's approximation.

    `start` holds the unknowns of the first few terms. The models are fitted side by side, because
    one alone is too small to be worth NumPy's calls.
    """
    models = max(len(np.atleast_2d(term.usual * term.slopes[..., 0])) for term in terms)
    usual = np.stack([np.broadcast_to(t.usual, (models, len(counts))) for t in terms], axis=2)
    slopes = _joined([term.slopes for term in terms], (models, len(counts)))
    sizes = [term.slopes.shape[-1] for term in terms]
    owner = np.repeat(np.arange(len(terms)), sizes)
    owned = owner[:, None] == np.arange(len(terms))
    unknowns = np.zeros((models, len(owner)))
    if start:
        known = _joined(start, (models,))
        unknowns[:, : known.shape[1]] = known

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
    return Fits(
        evidence=-cost - np.linalg.slogdet(curvature)[1] / 2,
        unknowns=np.split(unknowns, np.cumsum(sizes)[:-1], axis=1),
        counts=list(parts.transpose(2, 0, 1)),
        curvature=curvature,
    )


def fit_linear(
    residual: np.ndarray, variance: np.ndarray, shapes: Sequence[np.ndarray]
) -> tuple[float, np.ndarray]:
    """The log evidence of a sum of shapes `[n, k]` under Gaussian noise, and their best amounts.

    The amounts are standard normal a priori. With a first axis, shapes hold equally likely models.
    """
    models = max(len(np.atleast_2d(each[..., 0])) for each in shapes)
    design = _joined(shapes, (models, len(residual))) / np.sqrt(variance)[:, None]
    ascent = (residual / np.sqrt(variance)) @ design
    curvature = design.transpose(0, 2, 1) @ design + np.eye(design.shape[2])
    amounts = np.linalg.solve(curvature, ascent[..., None])[..., 0]
    evidence = ((amounts * ascent).sum(axis=1) - np.linalg.slogdet(curvature)[1]) / 2
    return float(special.logsumexp(evidence)), special.softmax(evidence) @ amounts


def _joined(arrays: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Along their last axes, with the others broadcast to a shape."""
    return np.concatenate([np.broadcast_to(each, (*shape, each.shape[-1])) for each in arrays], -1)
