"""A band's calibration: what was given, which stages find the rest, and what they have found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from srtsearch.calibration.pulse import STRONG
from srtsearch.calibration.stages import (
    ORDER,
    Found,
    Levels,
    PulsedPsfs,
    RefineFromStars,
    RefineOnTarget,
    Stage,
    Stars,
    Streaks,
    Target,
)
from srtsearch.calibration.streak import Streak
from srtsearch.data.observation import Observation

PsfKind = Literal["file", "formula", "mission", "pulsed", "response"]
S = TypeVar("S", bound=Stage)


class Instrument(NamedTuple):
    """What the files and the settings say of one detector.

    Attributes:
        livetime: The live fraction of each phase.
        livetime_origin: What says so, in words.
        exposure: The number that was given; None for a map.
        gaps_sought: Whether `mask: auto` has looked for dead pixels.
        has_halves: Whether two rows of CCDs are read out in opposite directions.
    """

    psf: PsfKind
    livetime: tuple[float, ...]
    livetime_origin: str
    exposure: float | None
    gaps_sought: bool
    has_halves: bool = False

    @property
    def is_formula(self) -> bool:
        return self.psf in ("mission", "formula")


@dataclass(frozen=True, eq=False)
class Calibration:
    """It lies beside an observation, which knows nothing of it.

    Attributes:
        stages: They are applied in the order of `stages.ORDER`, whatever theirs is here.
        instruments: One for each detector; none for a sweep of format 1.
        may_pile_up: False if no detector can be a CCD.
        shifts: If the image moved, its `(y, x)` in each of several equal spells.
    """

    stages: tuple[Stage, ...] = ()
    found: Found = field(default_factory=Found)
    instruments: tuple[Instrument, ...] = ()
    may_pile_up: bool = True
    shifts: tuple[tuple[float, float], ...] = ()

    def applied(self, observation: Observation) -> tuple[Observation, "Calibration"]:
        """Run every stage afresh. The observation may have been calibrated before."""
        observation, found = self._undone(observation)
        for stage in _in_order(self.stages):
            observation, found = stage.apply(observation, found)
        return observation, replace(self, found=found)

    def for_fold(self, training: Observation) -> Observation:
        """Run the per-fold stages again, on a calibrated observation that has other photons."""
        found = replace(self.found, has_stars=False)
        for stage in _in_order(self.stages):
            if stage.per_fold:
                training = stage.apply(training, found)[0]
        return training

    def without(self, *kinds: type[Stage]) -> "Calibration":
        stages = tuple(stage for stage in self.stages if not isinstance(stage, kinds))
        return replace(self, stages=stages)

    def stage(self, kind: type[S]) -> S | None:
        return next((stage for stage in self.stages if isinstance(stage, kind)), None)

    @property
    def differs_by_fold(self) -> bool:
        """Whether a fold finds anything but its smoothing from its own photons."""
        stages = self.stages if self.found.pulsed_psfs else self.without(PulsedPsfs).stages
        return any(stage.per_fold for stage in stages)

    @property
    def finds_target(self) -> bool:
        return self.stage(Target) is not None

    @property
    def finds_stars(self) -> bool:
        return self.stage(Stars) is not None

    @property
    def streaks(self) -> Mapping[int, Streak]:
        stage = self.stage(Streaks)
        return stage.streaks if stage else {}

    @property
    def lowered(self) -> tuple[int, ...]:
        """The detectors that have `background: low`."""
        stage = self.stage(Levels)
        return stage.lowered if stage else ()

    @property
    def refined_on_target(self) -> set[int]:
        stage = self.stage(RefineOnTarget)
        return set(stage.given) if stage else set()

    @property
    def refined_from_stars(self) -> set[int]:
        stage = self.stage(RefineFromStars)
        return set(stage.given) if stage else set()

    @property
    def formulas(self) -> list[int]:
        """The detectors whose PSF is a formula that no pulse has mended."""
        return [
            index
            for index, instrument in enumerate(self.instruments)
            if instrument.is_formula and index not in self.found.pulsed_psfs
        ]

    def rests_on_pulse(self, observation: Observation) -> bool:
        """Tell whether a strong pulse of the first source has measured or refined every PSF."""
        if not observation.sources or 0 in observation.steady:
            return False
        calibrated = self.refined_on_target | set(self.found.pulsed_psfs)
        is_strong = self.found.curve(observation).sigmas >= STRONG
        return is_strong and len(calibrated) == len(observation.mask)

    def _undone(self, observation: Observation) -> tuple[Observation, Found]:
        for stage in self.stages:
            observation = stage.undo(observation)
        if self.finds_stars:
            observation = observation.with_first_sources(self.found.fixed_sources)
        # Whether a refined PSF needs the pulsar's wings is decided again, and how far any reach.
        wholly_pulsed = {
            index: each if each.beyond is None else replace(each, beyond=1.0)
            for index, each in self.found.pulsed_psfs.items()
            if not each.template
        }
        return observation, Found(
            self.found.focus, len(observation.sources), pulsed_psfs=wholly_pulsed
        )


def _in_order(stages: Iterable[Stage]) -> list[Stage]:
    return sorted(stages, key=lambda stage: ORDER.index(type(stage)))
