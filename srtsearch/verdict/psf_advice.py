"""What to tell a user whose PSF does not fit."""

from srtsearch.calibration.star_psf import FEWEST
from srtsearch.verdict.finding import Cure
from srtsearch.verdict.fit import Fit

REFINE_ON_PULSE = Cure(
    "Set the PSF's refine: true, and the pulse will mend it.", "psf.refine", True
)


def psf_cure(fit: Fit) -> Cure:
    """Return the first cure that is still open to the user."""
    observation, calibration = fit.observation, fit.calibration
    detectors, pulsed = set(range(len(observation.mask))), set(calibration.found.pulsed_psfs)
    if not fit.is_convolved:
        return Cure("Check the response and the source's position.")
    if detectors <= pulsed:
        return Cure("Check the live time, and mask the core if it is piled up.")
    is_mended = detectors <= pulsed | calibration.refined_on_target
    if fit.has_pulse and observation.sources and not is_mended:
        return REFINE_ON_PULSE
    has_stars = len(observation.sources) > FEWEST
    if has_stars and not (fit.has_pulse or calibration.refined_from_stars):
        text = "Set the PSF's refine: stars, and the other point sources will mend it."
        return Cure(text, "psf.refine", "stars")
    is_found = calibration.finds_target or calibration.finds_stars
    first = "Give" if is_found else "Check the source's position, give"
    return Cure(f"{first} a PSF made for this observation, and mask the core if it is piled up.")
