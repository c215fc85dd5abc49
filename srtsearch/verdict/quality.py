"""Which pixels of an image are in doubt."""

from collections.abc import Iterable

import numpy as np

from srtsearch.verdict.finding import UNRELIABLE, Finding

# The bits of a pixel: no detector saw it; it lies in the place of a caution, or of a graver one.
UNSEEN, IN_DOUBT, WRONG = 1, 2, 4


def quality(observed: np.ndarray, findings: Iterable[Finding]) -> np.ndarray:
    """A finding without a place is about the whole image, and marks no pixel."""
    bits = np.where(observed, 0, UNSEEN).astype(np.uint8)
    for finding in findings:
        if finding.place:
            bit = WRONG if finding.gravity == UNRELIABLE else IN_DOUBT
            bits[finding.place.pixels(observed.shape)] |= bit
    return bits
