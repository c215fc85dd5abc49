"""Whether the photons find any nebula better than none."""

from dataclasses import replace

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.model.cells import Photons
from srtsearch.search import folds
from srtsearch.search.choice import CLEARLY
from srtsearch.solvers.bare import fit_bare
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.selection import CrossValidation

# In deviance: a fit that gains less has found nothing, and one fold that gains more leaves no
# doubt.
NEGLIGIBLE_GAIN, PLAIN_GAIN = 9.0, 300.0


def needs_nebula(fit: Fit, search: CrossValidation | None) -> bool:
    """Compare with the bare model: on the held-out photons, or for a single fit on all of them."""
    if search:
        return _predicts_better(fit, search)
    observation = fit.observation
    photons = Photons.of(observation.counts)
    bare = folds.score(fit_bare(observation), photons, observation.mask, 2)[1]
    return bare - folds.score(fit.expected, photons, observation.mask, 2)[1] >= NEGLIGIBLE_GAIN


def _predicts_better(fit: Fit, search: CrossValidation) -> bool:
    """Tell whether any nebula on the curve clearly does so, by either score."""
    observation, curve = fit.observation, search.selection.curve
    count = curve.scores.shape[1]
    line = [search.selection.pairs[curve.pair(index)] for index in range(len(curve.mu))]
    fitted = np.array([[(trial.rmse, trial.deviance) for trial in trials] for trials in line])
    dealt = folds.Folds(observation.counts, count, search.seed)

    def bare_score(training: Observation, fold: int) -> tuple[float, float]:
        return folds.score(fit_bare(training), dealt.held_out(fold), observation.mask, count)

    # The calibration from all photons only flatters the bare model, so it serves for a first look.
    first_look = dealt.training(replace(observation, streak=None), 0)
    if bare_score(first_look, 0)[1] - fitted[:, 0, 1].min() > PLAIN_GAIN:
        return True
    bare = []
    for fold in range(count):
        training, known = dealt.training(observation, fold), search.groundwork.get(fold)
        calibrated = known.applied(training) if known else fit.calibration.for_fold(training)
        bare.append(bare_score(calibrated, fold))
    gains = np.array(bare) - fitted
    significant = gains.mean(axis=1) > CLEARLY * gains.std(axis=1, ddof=1) / np.sqrt(count)
    # The folds share their photons, so a tiny gain can look steady across them.
    significant &= gains.sum(axis=1)[:, 1:] > NEGLIGIBLE_GAIN
    return bool(significant.any())
