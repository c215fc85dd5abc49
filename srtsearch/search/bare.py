"""Whether cross-validation finds any nebula better than none."""

from collections.abc import Sequence

import numpy as np

from srtsearch.model.cells import Photons
from srtsearch.model.expected import Expected
from srtsearch.model.observation import Observation
from srtsearch.search import folds
from srtsearch.search.rules import Curve
from srtsearch.search.selection import CLEARLY
from srtsearch.search.trial import Trial, complete_pairs
from srtsearch.solvers.bare import fit_bare

# In deviance: a fit that gains less has found nothing, and one fold that gains more leaves no
# doubt.
NEGLIGIBLE_GAIN, PLAIN_GAIN = 9.0, 300.0
NO_EXTENDED_EMISSION = {
    "no_extended_emission": "No extended emission is needed: point sources and a background alone "
    "explain the photons as well as any nebula does. Take the image as noise."
}


def nebula_gain(observation: Observation, expected: Expected) -> float:
    """By how much the deviance of a fit is below that of the model with no nebula."""
    photons = Photons.of(observation.counts)
    bare, fitted = (
        folds.score(each, photons, observation.mask, 2)[1]
        for each in (fit_bare(observation), expected)
    )
    return bare - fitted


def bare_flags(
    observation: Observation, trials: Sequence[Trial], curve: Curve, seed: int
) -> dict[str, str]:
    """A flag if no nebula on the curve predicts the held-out photons clearly better than none."""
    count = curve.scores.shape[1]
    pairs = complete_pairs(trials, count)
    fitted = np.array(
        [[(t.rmse, t.deviance) for t in pairs[curve.pair(i)]] for i in range(len(curve.mu))]
    )
    bare = []
    dealt = folds.Folds(observation.counts, count, seed)
    for fold in range(count):
        expected = fit_bare(dealt.training(observation, fold))
        bare.append(folds.score(expected, dealt.held_out(fold), observation.mask, count))
        # Calibrating the other folds can take long, and one is enough for a plain case.
        if len(bare) == 1 and bare[0][1] - fitted[:, 0, 1].min() > PLAIN_GAIN:
            return {}
    gains = np.array(bare) - fitted
    significant = gains.mean(axis=1) > CLEARLY * gains.std(axis=1, ddof=1) / np.sqrt(count)
    # The folds share their photons, so a tiny gain can look steady across them.
    significant &= gains.sum(axis=1)[:, 1:] > NEGLIGIBLE_GAIN
    return {} if significant.any() else NO_EXTENDED_EMISSION
