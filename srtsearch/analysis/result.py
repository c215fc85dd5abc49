"""A fit, in the units and on the pixels of the input."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS

from srtsearch.analysis.checks import Checks
from srtsearch.analysis.measurements import measure
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.resolution import resolution
from srtsearch.analysis.verdict import NO_NEBULA, by_gravity, verdict
from srtsearch.model.cost import Cost
from srtsearch.readers.band import Band
from srtsearch.search.bare import NEGLIGIBLE_GAIN, NO_EXTENDED_EMISSION, nebula_gain
from srtsearch.search.selection import convergence_cure
from srtsearch.solvers.method import Method
from srtsearch.solvers.progress import Solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """One band's deconvolved image. Axes: detector `c`, phase `p`, then `y` and `x`.

    Brightness is in `unit`: counts per pixel over a whole, fully live observation at an
    exposure of 1. Sky pixels that no detector sees, and masked detector pixels, are NaN.

    Attributes:
        band: The band's name.
        mu, gamma: The weights of the fit.
        coupling: How strongly another band guides this one; 0 if none does.
        cost: The cost at the solution.
        converged: False if the solver stopped short.
        nebula: The extended emission `[y, x]`, on the input's pixels.
        sky, efficiency: The nebula with its margin, and the detected share of each pixel.
        flux: The point source in each phase `[p]`; zeros without a source.
        fluxes: The flux of every point source `[s, p]`; `flux` is the first.
        pulsed_flux: The count rate above that of the faintest phase `[p]`, in the same unit.
        phases: The low and high edge of each phase `[p, 2]`.
        total: Nebula plus point source `[y, x]`, averaged over phase.
        model, residual: Expected counts, and `(counts - model) / sqrt(model)`, `[c, p, y, x]`.
        wcs: The coordinates of `nebula`, or None if the input had none.
        unit: The FITS unit of the brightness.
        analysis: The verdict, sizes, sources and goodness of fit: the content of analysis.json.
        uncertainty: Standard errors and the p-value, once `uncertainty` has been run.
        rule, rules: The rule that selected mu and gamma, and every rule's `(mu, gamma)`.
            None and empty after a single fit.
        flags: Reasons to doubt the image, by name, each with advice in words; gravest first.
        path: Where result.fits was written, if it was.
    """

    band: str
    mu: float
    gamma: float
    cost: float
    converged: bool
    nebula: np.ndarray
    sky: np.ndarray
    efficiency: np.ndarray
    flux: np.ndarray
    fluxes: np.ndarray
    pulsed_flux: np.ndarray
    phases: np.ndarray
    total: np.ndarray
    model: np.ndarray
    residual: np.ndarray
    wcs: WCS | None
    unit: str
    analysis: Mapping[str, Any]
    uncertainty: Uncertainty | None = None
    rule: str | None = None
    rules: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    flags: Mapping[str, str] = field(default_factory=dict)
    path: Path | None = None
    coupling: float = 0.0

    def __repr__(self) -> str:
        weights = f"mu={self.mu:g}, gamma={self.gamma:g}"
        return f"Result(band={self.band!r}, {weights}, flags={list(self.flags)})"


class RuleChoice(NamedTuple):
    mu: float
    gamma: float


class Evidence(NamedTuple):
    """What cross-validation knows of a pair: its flags, and whether its mu has run away."""

    flags: Mapping[str, str]
    runaway: bool


def make_result(
    band: Band,
    method: Method,
    cost: Cost,
    solution: Solution,
    axis_angle: float | None,
    evidence: Evidence | None,
) -> Result:
    observation, problem = band.observation, cost.problem
    efficiency = observation.response.efficiency
    sky = observation.nebula(problem.split(solution.unknowns)[0])
    detected = problem.fluxes(solution.unknowns)
    fluxes, pulsed = (
        each / observation.source_efficiency[:, None]
        for each in (detected, observation.pulsed_flux)
    )
    total = sky.copy()
    for (y, x), flux in zip(observation.sources, fluxes, strict=True):
        total[int(y + 0.5), int(x + 0.5)] += np.average(flux, weights=np.diff(band.phases)[:, 0])
    fitted = problem.expected(solution.unknowns)
    expected = fitted.cube()
    model = np.where(observation.mask[:, None], expected, np.nan)
    checks = Checks(
        band, method, problem.split(solution.unknowns)[0][observation.window], detected, expected
    )
    flags = {**band.flags, **dict(checks.residual_flags()), **(evidence.flags if evidence else {})}
    if not evidence and nebula_gain(observation, fitted) < NEGLIGIBLE_GAIN:
        flags |= NO_EXTENDED_EMISSION
    if "no_extended_emission" not in flags:
        flags |= checks.unresolved(cost.mu if evidence and evidence.runaway else None)
    if not solution.converged:
        flags["unconverged_fit"] = (
            f"The fit stopped after {solution.passes} passes, short of its optimum, so the image "
            f"is not final. {convergence_cure(method.solver)}"
        )
    flags, nebula = by_gravity(flags), sky[observation.window]
    has_nebula = not NO_NEBULA & flags.keys()
    width = resolution(cost, solution.unknowns, expected) if has_nebula else None
    analysis = measure(band, nebula, fluxes, pulsed, expected, axis_angle, width, has_nebula)
    return Result(
        band=band.name,
        mu=cost.mu,
        gamma=cost.gamma,
        coupling=problem.coupling,
        cost=solution.cost,
        converged=solution.converged,
        nebula=nebula,
        sky=sky,
        efficiency=efficiency,
        flux=fluxes[:1].sum(axis=0),
        fluxes=fluxes,
        pulsed_flux=pulsed[:1].sum(axis=0),
        phases=band.phases,
        total=total[observation.window],
        model=model,
        residual=(observation.counts - model) / np.sqrt(model),
        wcs=band.wcs,
        unit=band.unit,
        analysis={
            "verdict": verdict(band, flags, checks.has_pulse, evidence is not None),
            **analysis,
        },
        flags=flags,
    )
