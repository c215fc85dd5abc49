"""`uncertainty`: error bars for a finished sweep, and tests of its nebula and its features."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from srtsearch import limits
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.detection import NullTest, significance
from srtsearch.analysis.features import Outcome
from srtsearch.analysis.regions import fingerprint
from srtsearch.analysis.resampling import Draw, Resampler, Uncertainty
from srtsearch.analysis.result import Deconvolution
from srtsearch.cluster.address import UNSET, cluster_address
from srtsearch.config.loading import Bands, PathLike
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import ComputeConfig
from srtsearch.errors import InputError
from srtsearch.kernels.backend import Backend
from srtsearch.loading.recipes import fitter_for, regions_of
from srtsearch.messages import log, tell_notes
from srtsearch.report.console import Count, progress_display, warn_of_flags
from srtsearch.search.evaluator import Effort
from srtsearch.search.trial import Pair
from srtsearch.steps.conclude import conclude, revisiting
from srtsearch.steps.result import Result
from srtsearch.steps.searches import workload
from srtsearch.steps.workers import connected
from srtsearch.store.folder import stored_selection, stored_variant
from srtsearch.store.parts import Parts, discard_parts
from srtsearch.verdict.words import CHOSEN_BY_EYE

if TYPE_CHECKING:
    from srtsearch.cluster.resources import Layout
    from srtsearch.cluster.workers import Workers

Arrays = Mapping[str, Any]
# One null can be too little work for a job.
NULLS_PER_JOB = 8


def uncertainty(
    sweep: PathLike,
    *,
    band: Bands = None,
    resamples: int = 100,
    nulls: int = 999,
    address: str = UNSET,
) -> dict[str, Result]:
    """Add errors and tests to a sweep's results, sharpen their ranges, and return them by band.

    One test is against no nebula at all. Each region in `analysis.tested` gets another, against
    the same image with that region smoothly filled in. Each gives a p-value and sigmas, and below
    3 sigma an upper limit. Called again after an interruption, it goes on where it was. The result
    does not depend on the number of workers.

    Args:
        sweep: The sweep's folder.
        band: One band's name, or several; by default all.
        resamples: How many refits the errors rest on. With n, they are good to `1 / sqrt(2 n)`.
        nulls: How many observations a test simulates. No p-value is below `1 / (nulls + 1)`.
        address: A Ray cluster to spread the work over, as in `compute.address`. GPUs are used
            where they are faster, unless the sweep had `compute.device: cpu`.
    """
    for name, count in (("resamples", resamples), ("nulls", nulls)):
        if not 2 <= count <= limits.TRIALS:
            raise InputError(f"{name}: must be from 2 to {limits.TRIALS}, got {count}")
    with revisiting(sweep, band) as (folder, bands):
        rules = {each.name: stored_selection(folder, each.name)["rule"] for each, _ in bands}
        results = {}
        # The sweep's own cluster may be gone, so its GPUs are no demand.
        on_cpu = folder.manifest().config["compute"]["device"] == "cpu"
        compute = ComputeConfig(device="cpu" if on_cpu else "auto")
        work = workload(bands, bands[0][1].search)
        with connected(
            cluster_address(address), compute, work.shared_bytes(), resamples
        ) as workers:
            fits = workers.layout_for(work, Effort(resamples, resamples))
            cores = workers.core(work.worker_bytes)
            for each, recipe in bands:
                log.info("%s: %d resampled fits and %d nulls", each.name, resamples, nulls)
                parts = Parts.of(folder, each.name, stored_variant(folder, each.name))
                estimate = _Estimator(workers, fits, cores, parts, resamples, nulls)
                recipe = recipe.with_rule(rules[each.name])
                results[each.name] = conclude(folder, each, recipe, estimate=estimate)
        # Only now, or an interruption would cost the bands that are finished their work.
        for each, _ in bands:
            discard_parts(folder, each.name)
    warn_of_flags(results)
    return results


@dataclass(frozen=True)
class _Estimator:
    """The refits run as `fits` says. The nulls are too little work for a GPU, and take `cores`."""

    workers: "Workers"
    fits: "Layout"
    cores: "Layout"
    parts: Parts
    resamples: int
    nulls: int

    def __call__(
        self, band: CalibratedBand, recipe: BandRecipe, result: Deconvolution
    ) -> Uncertainty:
        pair, seed = Pair(result.mu, result.gamma, result.coupling), recipe.search.seed
        expected, angle = np.nan_to_num(result.model), result.analysis["axis_angle"]
        draws = self._draws(Resampler(band, expected, pair, recipe.method, angle, seed))
        if short := sum(not draw.converged for draw in draws):
            log.warning(
                "%s: %d resampled fits stopped short, so the errors may be off", band.name, short
            )
        test = NullTest(band.observation, band.calibration, seed)
        nulls = self._nulls(self.parts.within("nebula", seed), test)
        p_value, sigmas = significance(test.observed, nulls)
        errors = Uncertainty.of(draws, p_value, self.nulls, np.diff(band.phases)[:, 0])
        outcomes = self._outcomes(band, recipe, pair._replace(mu=result.rules["min"][0]))
        return replace(
            errors,
            sigmas=sigmas,
            features={key: each.p_value for key, each in outcomes.items() if each.p_value},
            outcomes={key: each._asdict() for key, each in outcomes.items()},
        )

    def _outcomes(self, band: CalibratedBand, recipe: BandRecipe, pair: Pair) -> dict[str, Outcome]:
        shares, tested, seed = regions_of(band, recipe), recipe.analysis.tested, recipe.search.seed
        if not (names := list(shares if tested is None else tested)):
            return {}
        tests, outcomes = fitter_for(band, recipe).feature_tests(pair, seed), {}
        for name in names:
            log.info("%s: testing %s", band.name, name)
            key = fingerprint(shares[name])
            simulate = partial(self._nulls, self.parts.within(key, pair, recipe.method, seed))
            outcomes[key] = tests.outcome(shares[name], self.nulls, simulate)
        tell_notes(band.name, [CHOSEN_BY_EYE])
        return outcomes

    def _draws(self, resampler: Resampler) -> list[Draw]:
        settings = (resampler.pair, resampler.method, resampler.axis_angle, resampler.seed)
        jobs = [range(index, index + 1) for index in range(self.resamples)]
        work, parts = partial(_refit, resampler), self.parts.within(*settings)
        found = self._gathered("resampled fits", parts, work, jobs, self.fits)
        return [Draw(**each) for each in found]

    def _nulls(self, parts: Parts, test: Callable[[Sequence[int]], list[Any]]) -> list[Any]:
        everyone = range(self.nulls)
        jobs = [everyone[first : first + NULLS_PER_JOB] for first in everyone[::NULLS_PER_JOB]]
        found = self._gathered("nulls", parts, partial(_simulate, test), jobs, self.cores)
        return [statistic for each in found for statistic in each["statistics"]]

    def _gathered(
        self,
        noun: str,
        parts: Parts,
        work: Callable[[Backend, range], Arrays],
        jobs: Sequence[range],
        layout: "Layout",
    ) -> list[Arrays]:
        """Return each job's outcome. Those that are not kept yet are run, and kept as they end."""
        found: dict[range, Arrays] = {job: kept for job in jobs if (kept := parts.get(job))}
        lacking = [job for job in jobs if job not in found]
        count = Count(sum(map(len, found)), jobs[-1].stop)
        if found:
            log.info("%d of %d %s are done already", count.done, count.planned, noun)
        with progress_display(noun, lambda: count) as on_progress:
            for place, arrays in self.workers.map(work, lacking, layout):
                job = lacking[place]
                parts.add(job, arrays)
                found[job] = arrays
                count = count._replace(done=count.done + len(job))
                on_progress()
        return [found[job] for job in jobs]


def _refit(resampler: Resampler, backend: Backend, indices: range) -> Arrays:
    (draw,) = resampler(indices, backend)
    return vars(draw)


def _simulate(test: Callable[[Sequence[int]], list[Any]], _: Backend, indices: range) -> Arrays:
    return {"statistics": np.array(test(indices))}
