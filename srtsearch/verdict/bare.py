"""Whether cross-validation finds any nebula better than none."""

from dataclasses import replace

import numpy as np

from srtsearch.model.cells import Photons
from srtsearch.model.observation import Observation
from srtsearch.search import folds
from srtsearch.search.selection import Selection
from srtsearch.solvers.bare import fit_bare
from srtsearch.verdict.finding import Cure, Finding
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.selection import CLEARLY

# In deviance: a fit that gains less has found nothing, and one fold that gains more leaves no
# doubt.
NEGLIGIBLE_GAIN, PLAIN_GAIN = 9.0, 300.0
NO_EXTENDED_EMISSION = Finding(
    "no_extended_emission",
    "No extended emission is needed: point sources and a background alone explain the photons as "
    "well as any nebula does.",
    Cure("Take the image as noise."),
)


def needs_nebula(fit: Fit) -> bool:
    """Without folds: whether its deviance is clearly below that of the model with no nebula."""
    observation = fit.observation
    photons = Photons.of(observation.counts)
    bare, fitted = (
        folds.score(each, photons, observation.mask, 2)[1]
        for each in (fit_bare(observation), fit.expected)
    )
    return bare - fitted >= NEGLIGIBLE_GAIN


def bare_findings(observation: Observation, selection: Selection, seed: int) -> list[Finding]:
    """One, if no nebula on the curve predicts the held-out photons clearly better than none."""
    curve, pairs = selection.curve, selection.pairs
    count = curve.scores.shape[1]
    fitted = np.array(
        [[(t.rmse, t.deviance) for t in pairs[curve.pair(i)]] for i in range(len(curve.mu))]
    )
    dealt = folds.Folds(observation.counts, count, seed)

    def bare_score(calibrated: Observation, fold: int) -> tuple[float, float]:
        expected = fit_bare(dealt.training(calibrated, fold))
        return folds.score(expected, dealt.held_out(fold), observation.mask, count)

    # Calibrating a fold can take long. All photons' calibration only flatters the bare model.
    as_it_is = replace(observation, calibration=None, streak=None)
    if bare_score(as_it_is, 0)[1] - fitted[:, 0, 1].min() > PLAIN_GAIN:
        return []
    bare = [bare_score(observation, fold) for fold in range(count)]
    gains = np.array(bare) - fitted
    significant = gains.mean(axis=1) > CLEARLY * gains.std(axis=1, ddof=1) / np.sqrt(count)
    # The folds share their photons, so a tiny gain can look steady across them.
    significant &= gains.sum(axis=1)[:, 1:] > NEGLIGIBLE_GAIN
    return [] if significant.any() else [NO_EXTENDED_EMISSION]
