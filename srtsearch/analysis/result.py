"""A fit, in the units and on the pixels of the input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.wcs import WCS

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.measurements import measure
from srtsearch.analysis.physical import PHOTON_FLUX
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.resolution import resolution
from srtsearch.data.band import Band
from srtsearch.data.coordinates import ra_and_dec
from srtsearch.data.observation import Observation
from srtsearch.errors import InputError
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.kernels.backend import CPU
from srtsearch.verdict import words
from srtsearch.verdict.finding import Finding
from srtsearch.verdict.fit import Fit
from srtsearch.verdict.quality import quality


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Deconvolution:
    """One band's deconvolved image. Axes: detector `c`, phase `p`, then `y` and `x`.

    Brightness is in `unit`: counts per pixel over a whole, fully live observation at an
    exposure of 1. Sky pixels that no detector sees, and masked detector pixels, are NaN.

    Attributes:
        band: The band's name.
        mu: The smoothness weight.
        gamma: The flux weight.
        coupling: How strongly another image guides this one; 0 if none does.
        cost: The cost at the solution.
        converged: False if the solver stopped short.
        nebula: The extended emission `[y, x]`, on the input's pixels.
        sky: The nebula with its margin.
        efficiency: The detected share of each pixel of `sky`.
        flux: The point source in each phase `[p]`; zeros without a source.
        fluxes: The flux of every point source `[s, p]`; `flux` is the first.
        pulsed_flux: The count rate above that of the faintest phase `[p]`, in the same unit.
        phases: The low and high edge of each phase `[p, 2]`.
        total: Nebula plus point source `[y, x]`, averaged over phase.
        model: The expected counts `[c, p, y, x]`.
        residual: `(counts - model) / sqrt(model)`.
        wcs: The coordinates of `nebula`, or None if the input had none.
        unit: The FITS unit of the brightness.
        analysis: The verdict, findings, fluxes, sizes and ranges: the content of analysis.json.
        uncertainty: Standard errors and the p-value, once `uncertainty` has been run.
        rule: The rule that selected mu and gamma; None after a single fit.
        rules: Every rule's `(mu, gamma)`; empty after a single fit.
        unraced_rules: The rules that a race has not settled. Their mu is a lower bound.
        flags: Reasons to doubt the image, by name, each with advice in words; gravest first.
        path: Where result.fits was written, if it was.
        observed: The counts `[y, x]` over their exposure, so in the unit of `nebula`.
        in_field: The pixels `[y, x]` that were observed, with the narrow gaps between them.
        quality: Bits `[y, x]`: 1 if unseen, 2 in the place of a caution, 4 of a graver finding.
        labels: The FITS keywords for the target, telescope, dates and physical coordinates.
        other_skies: The refits and changes that give a profile its errors. Its form may change.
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
    unraced_rules: tuple[str, ...] = ()
    observed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    in_field: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    quality: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))
    labels: Mapping[str, str | float] = field(default_factory=dict)
    other_skies: OtherSkies | None = None


class RuleChoice(NamedTuple):
    mu: float
    gamma: float


def within_its_field(result: Deconvolution) -> np.ndarray:
    """Return the nebula with NaN beyond the observed field."""
    return np.where(result.in_field, result.nebula, np.nan)


def brightness_scale(result: Deconvolution, physical: bool) -> tuple[float, units.UnitBase]:
    """Return what turns the image into a surface brightness, and the unit of that."""
    scale, unit = 1.0, units.Unit(result.unit)
    if physical:
        if not result.analysis["physical"]:
            raise InputError(
                f"band {result.band} has no physical fluxes; give its detectors an arf, or an "
                "exposure map in cm2 s"
            )
        scale = result.analysis["physical"]["per_unit"]["photon_flux"]
        unit = units.Unit(PHOTON_FLUX)
    if pixel := result.analysis["pixel_arcsec"]:
        return scale / pixel**2, unit / units.arcsec**2
    return scale, unit / units.pixel


def findings_of(result: Deconvolution) -> list[Finding]:
    return [Finding.of_record(each) for each in result.analysis["findings"]]


def deconvolution_of(
    band: CalibratedBand, fit: Fit, axis_angle: float | None, has_nebula: bool
) -> Deconvolution:
    """Return the images and the measurements, as yet without ranges or a verdict."""
    cost, solution = fit.cost, fit.solution
    observation, problem = band.observation, cost.problem
    efficiency = observation.response.efficiency
    sky = observation.nebula(problem.split(solution.unknowns)[0])
    fluxes, pulsed = (
        each / observation.source_efficiency[:, None]
        for each in (fit.detected, observation.pulsed_flux)
    )
    total = sky.copy()
    for (y, x), flux in zip(map(observation.on_sky, observation.sources), fluxes, strict=True):
        total[int(y + 0.5), int(x + 0.5)] += np.average(flux, weights=np.diff(band.phases)[:, 0])
    nebula, model = sky[observation.window], np.where(observation.mask[:, None], fit.cube, np.nan)

    width = resolution(cost, solution.unknowns, fit.cube) if has_nebula else None
    analysis = measure(band, nebula, fluxes, pulsed, fit.cube, axis_angle, width, has_nebula)
    return Deconvolution(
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
        analysis=analysis,
        observed=as_brightness(observation, observation.counts.sum(axis=(0, 1))),
        in_field=observation.in_field,
        labels=band.labels,
    )


def with_verdict(
    result: Deconvolution,
    band: CalibratedBand,
    findings: Sequence[Finding],
    advice: str,
    remarks: Sequence[str],
) -> Deconvolution:
    """Return the result with its findings. `advice` is for a fit without any."""
    observation = band.observation
    has_pulse = band.calibration.found.curve(observation).is_significant
    remarks = [*words.remarks(observation, has_pulse), *remarks]
    analysis = {
        "verdict": words.verdict(findings, remarks, advice, band.place),
        "findings": [_finding_record(band, each) for each in findings],
        **result.analysis,
    }
    flags, bits = words.flags(findings, band.place), quality(observation.observed, findings)
    return replace(result, analysis=analysis, flags=flags, quality=bits)


def uncertainty_record(result: Deconvolution, uncertainty: Uncertainty) -> dict[str, Any]:
    """For analysis.json. An interval is the value plus and minus one standard error: 68%."""
    sizes, pixel = {}, result.analysis["pixel_arcsec"]
    for (axis, fwhm), error in zip(
        result.analysis["fwhm_pixels"].items(), uncertainty.fwhm_pixels, strict=True
    ):
        known = fwhm is not None and np.isfinite(error)
        sizes[axis] = [fwhm - error, fwhm + error] if known else None
    low, high = (result.fluxes - uncertainty.fluxes).clip(min=0), result.fluxes + uncertainty.fluxes
    return {
        "resamples": uncertainty.resamples,
        "flux_interval": np.stack([low, high], axis=-1).tolist(),
        "fwhm_pixels_interval": sizes,
        "fwhm_arcsec_interval": {
            axis: pixel and ends and [pixel * end for end in ends] for axis, ends in sizes.items()
        },
        "p_value": uncertainty.p_value,
        "sigmas": uncertainty.significance,
        "nulls": uncertainty.nulls,
    }


def as_brightness(observation: Observation, counts: np.ndarray) -> np.ndarray:
    """Return counts `[y, x]` over their exposure, which puts them in the nebula's unit."""
    response = observation.response
    if isinstance(response, ConvolutionResponse):
        gain = response.exposure[:, *observation.window] * observation.coverage
    else:
        gain = response.operator(CPU, np.float64).forward(response.efficiency) * observation.mask
    exposure = np.tensordot(observation.weight.sum(axis=1), gain, 1)
    return np.asarray(counts / np.where(exposure > 0, exposure, np.nan))


def _finding_record(band: Band, finding: Finding) -> dict[str, Any]:
    record = finding.record()
    record["message"] = words.message(finding, band.place)
    if finding.place:
        index = finding.place[:2]
        y, x = (band.input_index(index) + 1).round(2).tolist() if band.cut else (None, None)
        ra, dec = ra_and_dec(band.wcs, index) or (None, None)
        record["place"] |= {"input_x": x, "input_y": y, "ra": ra, "dec": dec}
    return record
