"""How bright a nebula that is not detected may be."""

from dataclasses import replace
from typing import Any

import numpy as np

from srtsearch.analysis.ellipses import Canvas
from srtsearch.analysis.measurements import frame_of
from srtsearch.analysis.parametric import ParametricFit
from srtsearch.analysis.significance import DETECTED
from srtsearch.calibration.psf_errors import with_errors
from srtsearch.data.band import Band
from srtsearch.instrument.psf import FWHM_PER_SIGMA
from srtsearch.verdict.fit import Fit

# The search ends this near to the limit, in sigmas, or after so many steps.
TOLERANCE, STEPS = 0.03, 12


def upper_limit_record(band: Band, fit: Fit) -> dict[str, Any]:
    """Return the limits for round Gaussians at the target, from the PSF's size to half the field's.

    The PSF may be narrower than it is thought to be, which would leave room for a nebula.
    """
    observation, frame = fit.observation, frame_of(band)
    fluxes = fit.fluxes_by_phase
    rivals = [observation]
    if fit.is_convolved and observation.sources:
        rivals.append(with_errors(observation, [-fit.psf_error.usual]))
    models = [ParametricFit(replace(each, blurs={}), fluxes, frame.centre) for each in rivals]
    widths = FWHM_PER_SIGMA * observation.core_width * 2.0 ** np.arange(12)
    sizes, canvas = [], Canvas(observation, frame)
    for fwhm in widths[widths <= max(min(observation.shape) / 2, widths[0])].tolist():
        sky = canvas(np.append(frame.centre, np.log(fwhm)))
        arcsec = frame.pixel_arcsec and fwhm * frame.pixel_arcsec
        flux = max(highest_flux(model, sky) for model in models)
        sizes.append({"fwhm_pixels": fwhm, "fwhm_arcsec": arcsec, "flux": flux})
    return {"sigmas": DETECTED, "flux": max(each["flux"] for each in sizes), "sizes": sizes}


def highest_flux(model: ParametricFit, sky: np.ndarray) -> float:
    """Return the flux of that sky at which the deviance has risen by `DETECTED` squared."""
    best = model.solve(lambda _: sky, [0], [0], [np.inf])
    # Without any photon the curvature says nothing, so the search starts from one count at least.
    excess = DETECTED * max(np.sqrt(best.covariance[0, 0]), 1 / model.counts_of(sky))
    for _ in range(STEPS):
        flux = [best.flux + excess]
        fixed = model.solve(lambda _: sky, flux, flux, flux, best.values[1:])
        sigmas = np.sqrt(max(fixed.deviance - best.deviance, 1e-6))
        if abs(sigmas - DETECTED) < TOLERANCE:
            break
        excess *= np.clip(DETECTED / sigmas, 0.01, 10)
    return float(best.flux + excess)
