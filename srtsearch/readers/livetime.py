"""The live fraction of each phase."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from srtsearch.config.detectors import Detector, MeanLiveTime
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import header_number
from srtsearch.readers.missions import Mission, mission_of

# A pulsed PSF does not suffer from less dead time than this.
NEGLIGIBLE_DEAD = 0.02
# PRIOR only tells the live time if the file holds nearly all events that ended some.
COMPLETE = 0.9
# Where a mission's dead time per event is unknown, NuSTAR's is taken, which is the longest. And
# unless the file is that mission's list, the detector may have recorded so many times as much.
LONGEST_DEAD, UNSEEN = 2.5e-3, 10


@dataclass(frozen=True, eq=False)
class Load:
    """How busy a detector was in each phase.

    Attributes:
        rates: Its recorded rate, in all energies, over the mean of a whole turn.
        per_second: The file's events over its good time, if that is known.
        prior: The share of the good time that a PRIOR column accounts for as live, if there is one.
        stated: The live fractions, if the file lists them.
    """

    rates: np.ndarray
    per_second: float | None
    prior: np.ndarray | None = None
    stated: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class LiveTime:
    """`origin` says where the fractions come from; `per_phase`, whether their changes are known."""

    fractions: np.ndarray
    origin: str
    per_phase: bool


def live_time(
    key: str, detector: Detector, header: fits.Header, load: Load, notes: list[str]
) -> LiveTime:
    given, phases = detector.livetime, len(load.rates)
    if isinstance(given, tuple):
        if len(given) not in (1, phases):
            raise InputError(
                f"{key}.livetime: expected one number or {phases}, one per phase, got {len(given)}"
            )
        return LiveTime(
            np.ones(phases) * given, "given", len(given) > 1 or given[0] > 1 - NEGLIGIBLE_DEAD
        )
    # An image is taken as it is, unless its pulse is to give the PSF.
    gives_psf = phases > 1 and detector.psf and (detector.psf.pulsed or detector.psf.refine)
    if not (given or detector.events or gives_psf):
        return LiveTime(np.ones(phases), "unknown", False)
    is_given = isinstance(given, MeanLiveTime)
    mean, origin = (
        (given.mean, "the given mean") if isinstance(given, MeanLiveTime) else _stated(header)
    )
    mission = mission_of(header)
    if load.stated is not None and not is_given:
        fractions, origin = load.stated, "the file's table of phases"
    elif load.prior is not None and COMPLETE * (mean or 0.01) < load.prior.mean() < 1.01:
        fractions = load.prior * (mean or load.prior.mean()) / load.prior.mean()
        origin = "the PRIOR column"
    elif mean is None:
        if given:
            notes.append(f"{key}.livetime: the file has no DEADC, DTCOR or LIVETIME; taken as 1")
        return LiveTime(np.ones(phases), "unknown", False)
    elif phases == 1 or (mission and mission.frames):
        fractions = np.full(phases, mean)
    else:
        # Each recorded event blinds the detector for a moment. The rest of the dead time, from
        # vetoes and particles, knows nothing of the pulse.
        dead, most = 1 - mean, _most_dead(load, mission, bool(detector.events))
        if most >= dead:
            origin += " and each phase's count rate"
        elif is_given:
            origin += (
                f" and each phase's count rate, though these events explain {most:.2g} at most"
            )
        else:
            dead, origin = most, f"{origin}; a dead time of {most:.2g} follows the count rate"
        fractions = mean - dead * (load.rates - 1)
    if fractions.min() <= 0:
        raise InputError(
            f"{key}.livetime: a mean of {mean or 0:.3g} leaves none at the pulse's peak, so the "
            "rate here is not the whole detector's; give one fraction per phase"
        )
    span = " to ".join(dict.fromkeys(f"{each:.4g}" for each in (fractions.min(), fractions.max())))
    notes.append(f"{key}.livetime: {span}, from {origin}")
    return LiveTime(fractions.clip(max=1), origin, True)


def _most_dead(load: Load, mission: Mission | None, is_list: bool) -> float:
    """The share of the time for which the source's events can have blinded the detector."""
    if load.per_second is None:
        return 1.0
    if mission and mission.dead_seconds and is_list:
        return load.per_second * mission.dead_seconds
    return load.per_second * LONGEST_DEAD * UNSEEN


def _stated(header: fits.Header) -> tuple[float | None, str]:
    """The mean live fraction in a header, and the keywords that say it."""
    live, on = (header_number(header, key) for key in ("LIVETIME", "ONTIME"))
    stated = {key: header_number(header, key) for key in ("DEADC", "DTCOR")}
    stated["LIVETIME / ONTIME"] = live and on and live / on
    valid = [(value, key) for key, value in stated.items() if value and 0 < value <= 1]
    # Some pipelines leave a factor of 1 beside the true one.
    return next((each for each in valid if each[0] < 1), valid[0] if valid else (None, ""))
