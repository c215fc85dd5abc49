"""Which PSF, exposure, background or mask belongs to which observation."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import and_

import numpy as np
from scipy.optimize import linear_sum_assignment

from srtsearch.readers.products.found import Found
from srtsearch.readers.products.names import tokens


@dataclass(frozen=True, eq=False)
class Pairing:
    """`used` are the observations of all bands; `unused` the other files with photons."""

    used: Sequence[Found]
    unused: Sequence[Found]

    def pair(
        self, observations: Sequence[Found], files: Sequence[Found]
    ) -> dict[Found, tuple[Found, str]]:
        """For one band's observations and one role's files: each one's file, and by what."""
        files = [file for file in files if any(self.may_serve(file, each) for each in observations)]
        if not files:
            return {}
        scores = np.array([[self._score(file, each) for file in files] for each in observations])
        if len(files) == len(observations):
            # Among equals, the order of the names decides.
            in_order = 1e-6 * np.eye(len(files))
            choices = linear_sum_assignment(scores.clip(min=-1e9) + in_order, maximize=True)[1]
        else:
            is_clear = (scores == scores.max(axis=1, keepdims=True)).sum(axis=1) == 1
            choices = np.where(is_clear, scores.argmax(axis=1), -1)
        return {
            observation: (files[choice], self._reason(files[choice], observation, len(files)))
            for observation, choice, row in zip(observations, choices, scores, strict=True)
            if choice >= 0 and np.isfinite(row[choice])
        }

    def may_serve(self, file: Found, observation: Found) -> bool:
        if file.role != "mask" and observation.role == "counts":
            if file.energies.differs_from(observation.energies):
                return False
        elif file.role == "background" and file.energies.is_known:
            # It counts the photons of one band, and a list has them all.
            return False
        if file.role == "psf":
            return True
        for key in file.labels.keys() & observation.labels.keys():
            if file.labels[key] == observation.labels[key]:
                continue
            if key in ("TELESCOP", "INSTRUME") and not (file.is_merged or observation.is_merged):
                return False
            others = (each.labels.get(key) for each in (*self.used, *self.unused))
            if key in ("INSTRUME", "OBS_ID", "EXP_ID") and file.labels[key] in others:
                return False
        return True

    def _score(self, file: Found, observation: Found) -> float:
        if not self.may_serve(file, observation):
            return -np.inf
        ours, theirs = tokens(observation.name), tokens(file.name)
        likeness = (ours & theirs).total() - (theirs - ours).total()
        band = observation.energies
        is_in_band = file.energies.label == band.label if band.label else file.energies.is_broad
        return 100 * self._kinship(file, observation) + 10 * is_in_band + 0.1 * likeness

    def belongs_elsewhere(self, file: Found, observation: Found) -> bool:
        rivals = (each for each in self.used if self.may_serve(file, each))
        return any(self._kinship(file, each) > self._kinship(file, observation) for each in rivals)

    def _kinship(self, file: Found, observation: Found) -> int:
        """Headers come before names."""
        return 10 * _agreement(file, observation) + self._own_words(file, observation)

    def _own_words(self, file: Found, observation: Found) -> int:
        """The words in both names that tell this observation from the others."""
        return (
            (tokens(observation.energies.rest) - self._common) & tokens(file.energies.rest)
        ).total()

    @cached_property
    def _common(self) -> Counter[str]:
        return reduce(and_, (tokens(each.energies.rest) for each in self.used))

    def _reason(self, file: Found, observation: Found, choices: int) -> str:
        if _agreement(file, observation) > 0:
            return "paired by its header"
        if self._own_words(file, observation):
            return "paired by its name"
        return "paired by the order and likeness of the names" if choices > 1 else "the only one"


def _agreement(file: Found, observation: Found) -> int:
    """The labels that two headers share, less those in which they differ."""
    both = file.labels.keys() & observation.labels.keys() - {"TELESCOP"}
    agreement = sum(1 if file.labels[key] == observation.labels[key] else -1 for key in both)
    if file.role != "psf" and file.grid is not None and observation.grid is not None:
        agreement += 2 if np.abs(file.grid - observation.grid).max() < 1e-5 else -2
    return agreement
