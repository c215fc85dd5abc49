"""Whether cross-validation finds any nebula better than none."""

from collections.abc import Sequence

import numpy as np

from srtsearch.model.observation import Observation
from srtsearch.search import folds
from srtsearch.search.rules import Curve
from srtsearch.search.selection import CLEARLY
from srtsearch.search.trial import Trial, complete_pairs
from srtsearch.solvers.bare import fit_bare


def bare_flags(
    observation: Observation, trials: Sequence[Trial], curve: Curve, seed: int
) -> dict[str, str]:
    """A flag if no nebula on the curve predicts the held-out photons clearly better than none."""
    count = curve.scores.shape[1]
    bare = []
    for held_out in folds.deal(observation.counts, count, seed):
        expected = fit_bare(folds.training(observation, held_out, count))
        bare.append(folds.score(expected, held_out, observation.mask, count))
    pairs = complete_pairs(trials, count)
    fitted = [[(t.rmse, t.deviance) for t in pairs[curve.pair(i)]] for i in range(len(curve.mu))]
    gains = np.array(bare) - fitted
    significant = gains.mean(axis=1) > CLEARLY * gains.std(axis=1, ddof=1) / np.sqrt(count)
    if significant.any():
        return {}
    return {
        "no_extended_emission": "No extended emission is needed: point source and background "
        "alone predict the held-out photons as well as any nebula does. Take the image as noise."
    }
