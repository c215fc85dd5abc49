"""Whether a fit holds as many counts as were seen, in all and in each detector."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from srtsearch.calibration.plan import plan_of
from srtsearch.verdict.finding import Cure, Finding
from srtsearch.verdict.fit import Fit

# A difference is reported when chance would give it this rarely, and it is also this large.
CHANCE, BALANCE_SHARE, LOST_SHARE = 1e-4, 0.03, 0.02


def balance_findings(fit: Fit, detectors: Sequence[str]) -> Iterator[Finding]:
    yield from _lost_counts(fit)
    yield from _imbalance(fit, detectors)


def _lost_counts(fit: Fit) -> Iterator[Finding]:
    observation, seen = fit.observation, fit.seen.sum()
    lost = seen - fit.model.sum()
    # Only a background's noise makes the totals differ by chance.
    noise = np.sqrt(observation.background.sum(axis=(1, 2)) @ observation.weight.sum(axis=1))
    if lost <= max(LOST_SHARE * seen, 3 * noise):
        return
    cure = Cure("Check the background, and leave gamma at 0.")
    if fit.method.smoothing == "paper":
        cure = Cure("Use preset: sharp, which keeps them.", "preset", "sharp")
    elif not fit.method.keeps_counts:
        cure = Cure("Sweep again under another --name: this release keeps them.")
    evidence = (
        f"The model holds {1 - lost / seen:.1%} of the counts: smoothing has taken the rest, so "
        "the nebula is too faint."
    )
    yield Finding("counts_lost", evidence, cure, "smoothing")


def _imbalance(fit: Fit, detectors: Sequence[str]) -> Iterator[Finding]:
    seen, model = (each.sum(axis=(1, 2, 3)) for each in (fit.observation.counts, fit.cube))
    ratios = seen / np.maximum(model, 1e-300) * (model.sum() / seen.sum())
    if np.ptp(ratios) <= 2 * BALANCE_SHARE:
        return
    if (model * (ratios - 1) ** 2).sum() <= special.chdtri(len(seen) - 1, CHANCE):
        return
    listed = ", ".join(f"{name} {ratio:.3f}" for name, ratio in zip(detectors, ratios, strict=True))
    text = "Multiply each detector's exposure by its ratio, or set exposure: auto."
    cure = Cure(text, "exposure", "auto")
    if plan_of(fit.observation).exposures:
        cure = Cure("Check their backgrounds.")
    evidence = (
        f"The detectors' counts disagree with their exposures (observed over expected: {listed})."
    )
    yield Finding("exposure_mismatch", evidence, cure)
