"""What the checks share about a fit. Each part is worked out once, when a check first asks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from srtsearch.verdict.bare import needs_nebula
from srtsearch.verdict.cures import Harm, TriedCure, tried_cures
from srtsearch.verdict.finding import Cause, Cure, Symptom
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.selection import CrossValidation
from srtsearch.verdict.source_shape import misplaced_share
from srtsearch.verdict.spots import Spot, spots_of
from srtsearch.verdict.suspects import ALL_SOURCES, Overlooked, evident_suspects
from srtsearch.verdict.unresolved import psf_explains

# Emission that the PSF explains is as good as none if it holds less than this share of the source.
SLIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Examination:
    """A fit that is being judged.

    Attributes:
        solved: The fit, before anything is known of whether it shows a nebula.
        detectors: Their names.
        given: What the input gave as reasons for doubt, by the name of their check.
        search: The cross-validation that chose the weights; None for a single fit.
    """

    solved: Fit
    detectors: tuple[str, ...]
    given: Mapping[str, Symptom]
    overlooked: Overlooked
    search: CrossValidation | None = None

    @cached_property
    def needs_nebula(self) -> bool:
        """Whether the photons prefer the fit to point sources and background alone."""
        return needs_nebula(self.solved, self.search)

    @cached_property
    def spots(self) -> list[Spot]:
        return spots_of(self._as_the_photons_have_it)

    @cached_property
    def fit(self) -> Fit:
        """The fit, which knows by now whether it shows a nebula."""
        fit = self._as_the_photons_have_it
        if self._psf_explains_it and fit.nebula_counts.sum() < SLIGHT * fit.source_counts.sum():
            return replace(fit, has_nebula=False)
        return fit

    @property
    def is_unresolved(self) -> bool:
        """Whether the image has a nebula of some account, which errors of the PSF explain."""
        return self.fit.has_nebula and self._psf_explains_it

    @cached_property
    def cures(self) -> list[TriedCure]:
        """The faults whose cures were tried and found to matter, the most harmful first."""
        fit, wander = self.fit, self.given.get("unsteady_image")
        cures = tried_cures(
            fit, evident_suspects(fit, self.spots, self.overlooked, wander), self._is_rejected
        )
        if not self.is_unresolved:
            return cures
        # That the emission is like a single star is all that `unresolved_emission` says.
        return [
            each
            for each in cures
            if each.symptom.cause is not Cause.STAR or each.symptom.cure.value == ALL_SOURCES.value
        ]

    @cached_property
    def harms(self) -> dict[Harm, list[Symptom]]:
        """Their symptoms. A PSF that explains the whole nebula is not blamed a second time."""
        harms: dict[Harm, list[Symptom]] = {harm: [] for harm in Harm}
        for harm, symptom in self.cures:
            if not (self.is_unresolved and symptom.cause is Cause.PSF):
                harms[harm].append(symptom)
        return harms

    @cached_property
    def misplaced_share(self) -> float:
        """The share of the first source's counts that its PSF clearly puts in the wrong place."""
        return misplaced_share(self.fit)

    def _is_rejected(self, cure: Cure) -> bool:
        """Tell whether the held-out photons have rejected this cure already, as an alternative."""
        return self.search is not None and any(
            (each["key"].rpartition(".")[2], each["value"]) == (cure.key, cure.value)
            for each in self.search.alternatives
            if each["status"] == "rejected"
        )

    @cached_property
    def _as_the_photons_have_it(self) -> Fit:
        return self.solved if self.needs_nebula else replace(self.solved, has_nebula=False)

    @cached_property
    def _psf_explains_it(self) -> bool:
        return self.needs_nebula and bool(self.spots) and psf_explains(self.solved, self.spots[0])
