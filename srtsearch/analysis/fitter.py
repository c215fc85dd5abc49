"""Fits to all of a band's photons."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from srtsearch.analysis.assumptions import NO_ALTERNATIVES, Assumptions
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.bands import Portrait
from srtsearch.analysis.features import FeatureTests
from srtsearch.analysis.measures import PLAIN, Measures
from srtsearch.analysis.other_skies import ranges_of
from srtsearch.analysis.profiles import radial_record
from srtsearch.analysis.ranges import with_ranges
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.resolution import median_photon, passband
from srtsearch.analysis.result import (
    Deconvolution,
    deconvolution_of,
    uncertainty_record,
    with_verdict,
)
from srtsearch.analysis.shape import ShapeFit
from srtsearch.analysis.upper_limit import upper_limit_record
from srtsearch.environment import available_cores
from srtsearch.kernels.backend import CPU, Backend
from srtsearch.kernels.threads import aside, on_cores
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import Smoothing
from srtsearch.search.trial import Pair
from srtsearch.solvers import newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.smoothers import ADAPTIVE
from srtsearch.verdict import words
from srtsearch.verdict.examination import Examination
from srtsearch.verdict.finding import WITHOUT_NEBULA, Finding
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.judge import judge, with_open_fluxes
from srtsearch.verdict.selection import CrossValidation
from srtsearch.verdict.suspects import Overlooked

# An image to be published is worth a few more passes than a trial; a thumbnail fewer.
FINAL_TOLERANCE = 1e-3
PREVIEW_TOLERANCE = 3.0
QUICK_DRAWS = 16


class Fitter:
    def __init__(
        self,
        band: CalibratedBand,
        method: Method,
        measures: Measures = PLAIN,
        backend: Backend = CPU,
    ) -> None:
        self.band, self._method, self._measures = band, method, measures
        self._backend, self._threads = backend, ThreadpoolController()
        self._starts: dict[Pair, np.ndarray] = {}

    @cached_property
    def _problem(self) -> Problem:
        return self._method.problem(self.band.observation, self._backend)

    @cached_property
    def _overlooked(self) -> Overlooked:
        return Overlooked.of(self.band.observation, self.band.calibration)

    def result(
        self,
        pair: Pair,
        search: CrossValidation | None = None,
        assumptions: Assumptions = NO_ALTERNATIVES,
    ) -> Deconvolution:
        """Fit and judge. `search` has chosen the pair; it is None for a single fit."""
        band = self.band
        with self._on_all_cores():
            # That search fills the time in which a large fit keeps only one core busy.
            overlooked = aside(lambda: self._overlooked, band.observation.observed.size)
            fit = self._fit(pair)
            findings = judge(Examination(fit, band.detectors, band.symptoms, overlooked(), search))
            advice = words.AFTER_SWEEP if search else words.AFTER_FIT
            return self._concluded(fit, findings, advice, assumptions, None)

    def already_judged(
        self,
        pair: Pair,
        findings: Sequence[Finding],
        assumptions: Assumptions,
        uncertainty: Uncertainty | None = None,
    ) -> Deconvolution:
        """Fit a sweep's pair under a known verdict, as a new one can take several more fits."""
        advice = words.AFTER_ERRORS if uncertainty else words.AFTER_SWEEP
        with self._on_all_cores():
            return self._concluded(self._fit(pair), findings, advice, assumptions, uncertainty)

    def unjudged(self, pair: Pair, findings: Sequence[Finding] = ()) -> Deconvolution:
        """Fit for the measurements alone. The findings may say that there is no size."""
        with self._on_all_cores():
            return self._measured(self._fit(pair), findings)

    def _measured(self, fit: Fit, findings: Sequence[Finding]) -> Deconvolution:
        return deconvolution_of(self.band, fit, self._measures.axis_angle, _has_nebula(findings))

    def _concluded(
        self,
        fit: Fit,
        findings: Sequence[Finding],
        advice: str,
        assumptions: Assumptions,
        uncertainty: Uncertainty | None,
    ) -> Deconvolution:
        band, measures, result = self.band, self._measures, self._measured(fit, findings)
        fit = replace(fit, has_nebula=_has_nebula(findings))
        analysis = {
            **result.analysis,
            **measures.of_regions(result.nebula, uncertainty),
            "alternatives": list(assumptions.records),
        }
        ranges = ranges_of(band, fit, analysis, measures.regions, assumptions, uncertainty)
        analysis = with_ranges(analysis, ranges)
        analysis["profile"] = radial_record(band, result, ranges.other_skies)
        analysis["shape"] = analysis["upper_limit"] = None
        if measures.shape != "none":
            analysis["shape"] = ShapeFit(band, fit, measures.shape).record(assumptions)
        if not fit.has_nebula or (uncertainty and uncertainty.is_undetected):
            analysis["upper_limit"] = upper_limit_record(band, fit)
        if uncertainty:
            analysis["uncertainty"] = uncertainty_record(result, uncertainty)
        analysis["physical"] = measures.conversion.record(analysis)
        result = replace(
            result, analysis=analysis, uncertainty=uncertainty, other_skies=ranges.other_skies
        )
        findings = with_open_fluxes(findings, ranges.nebula_flux, ranges.source_flux)
        return with_verdict(result, band, findings, advice, measures.conversion.remarks)

    def feature_tests(self, pair: Pair, seed: int) -> FeatureTests:
        """`pair` should have the best score: what a rule smooths away would pass for features."""
        with self._on_all_cores():
            return FeatureTests(self._fit(pair), seed)

    def _fit(self, pair: Pair) -> Fit:
        """Never from a trial's solution, so that the image depends on the pair alone."""
        cost = Cost.of(self._problem, *pair)
        solution = self._method.solve(cost, tolerance=FINAL_TOLERANCE)
        self._starts[pair] = solution.unknowns
        return Fit(self.band.calibration, self._method, cost, solution)

    def preview(self, pair: Pair, near: Pair) -> np.ndarray:
        """The nebula, good enough to look at, started from the earlier fit at `near`."""
        with self._on_all_cores():
            cost = Cost.of(self._problem, *pair)
            solution = newton.solve(cost, self._starts[near], self._roughly, rough=True)
        self._starts[pair] = solution.unknowns
        return self._problem.nebula(solution.unknowns)

    def portrait(self, pair: Pair, seed: int) -> Portrait:
        """An evenly sharp fit, its sharpness, and quick refits of its model with all else fixed."""
        observation = self.band.observation
        with self._on_all_cores():
            problem, pair = self._evenly_sharp(pair)
            unknowns = newton.solve(cost := Cost.of(problem, *pair)).unknowns
            expected = problem.expected(unknowns).cube()
            observed, draws = expected * observation.mask[:, None], []
            for index in range(QUICK_DRAWS):
                counts = np.random.default_rng([seed, index]).poisson(observed)
                redrawn = replace(observation, counts=counts)
                drawn = Problem(redrawn, problem.backend, problem.optics, problem.smoothing)
                refit = newton.solve(Cost.of(drawn, *pair), unknowns, self._roughly, rough=True)
                draws.append(drawn.nebula(refit.unknowns))
            nebula, passed = problem.nebula(unknowns), passband(cost, unknowns, expected)
        return Portrait(nebula, np.array(draws, np.float32), passed)

    def _evenly_sharp(self, pair: Pair) -> tuple[Problem, Pair]:
        """No one filter describes a steered fit, so none can bring two of them to one resolution.

        Adaptive smoothing stands in for it, as stiff at the nebula's median photon as it is across
        the ridges there.
        """
        own, pilot = self._problem, self._problem.smoothing.first_fit
        if not self._method.smoother.follows_detail:
            return own, pair
        assert pilot is not None
        adaptive = replace(self._method, smoother=ADAPTIVE)
        even = adaptive.problem(own.observation, own.backend, own.optics)
        across = own.smoothed(Smoothing(own.smoothing.scale, own.smoothing.stiffness))
        expected = own.expected(pilot).cube()
        wanted, per_mu = (median_photon(each, pilot, expected)[0] for each in (across, even))
        return even, pair._replace(mu=pair.mu * wanted / per_mu)

    @property
    def _roughly(self) -> float:
        return PREVIEW_TOLERANCE * max(self._problem.pixels / 1e4, 1)

    @contextmanager
    def _on_all_cores(self) -> Iterator[None]:
        """For the FFTs of a large image. BLAS threads would only get in each other's way."""
        with self._threads.limit(limits=1), on_cores(available_cores()):
            yield

    def mosaic(self, centre: Pair, along_gamma: bool) -> dict[Pair, np.ndarray]:
        """The paper's mosaic: two decades of mu and of gamma either side of a fitted pair."""
        images = {}
        for step, previous in ((0, 0), (1, 0), (2, 1), (-1, 0), (-2, -1)):
            pair, near = (centre._replace(mu=centre.mu * 10.0**each) for each in (step, previous))
            images[pair] = self.preview(pair, near)
            for factor in (0.01, 100) if along_gamma and centre.gamma > 0 else ():
                other = pair._replace(gamma=pair.gamma * factor)
                images[other] = self.preview(other, pair)
        return images


def _has_nebula(findings: Sequence[Finding]) -> bool:
    return not any(each.name in WITHOUT_NEBULA for each in findings)
