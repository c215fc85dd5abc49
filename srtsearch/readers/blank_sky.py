"""A background from a blank-sky event list, which has been reprojected to the observation."""

from dataclasses import replace

import numpy as np

from srtsearch.config.detectors import ScaledBackground
from srtsearch.config.events import EventsConfig
from srtsearch.errors import InputError
from srtsearch.instrument.outline import convex_hull
from srtsearch.kernels.blurring import blurred
from srtsearch.readers.events.binning import Binner
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.events.grid import EventGrid
from srtsearch.readers.fits_file import header_number
from srtsearch.readers.pointing import Pointing

# The list's image is smoothed until each place has so many of its photons.
PHOTONS = 400
ONE_PHASE = np.array([[0.0, 1.0]])


def blank_sky(
    key: str,
    given: ScaledBackground,
    pointing: Pointing,
    good: np.ndarray,
    energy: tuple[float, float] | None,
    notes: list[str],
) -> np.ndarray:
    """Return the fully live counts on the band's grid, in the detector's `good` pixels."""
    assert given.events
    binner, placement = _binner(EventFile(given.events), pointing, energy), pointing.placement
    counts = placement.summed(binner.bin([]).cube.values[0] * good)
    if not counts.any():
        raise InputError(
            f"{binner.events.name}: has no event of this band in the field; reproject the blank "
            "sky to this observation's pointing"
        )
    if isinstance(given.scale, tuple):
        scale, how = _by_high_energy(key, binner, pointing, given.scale)
    elif isinstance(given.scale, float):
        scale, how = given.scale, "as given"
    else:
        scale, how = _by_exposure(binner.events, pointing), "by exposure"
    coverage = placement.summed(good * 1.0) / placement.step**2
    width = (PHOTONS * coverage.sum() / counts.sum() / (4 * np.pi)) ** 0.5
    level = blurred(counts, width, "constant") / blurred(coverage, width, "constant").clip(1e-9)
    notes.append(
        f"{key}.background: {counts.sum():.0f} events of {binner.events.name}, smoothed by "
        f"sigma={width:.2g} pixels and scaled by {scale:.4g} {how}"
    )
    return np.asarray(scale * level.clip(min=0) * coverage)


def _binner(events: EventFile, pointing: Pointing, energy: tuple[float, float] | None) -> Binner:
    """Its times are not the observation's, so they are neither cut nor folded."""
    if own := pointing.binner:
        config = own.config.model_copy(update={"time": None})
        return Binner(events, config, None, events, own.grid, ONE_PHASE, energy)
    native = pointing.native
    if native.wcs is None or events.wcs is None:
        raise InputError(
            f"{events.name}: it or {native.name} has no sky coordinates, so they cannot align"
        )
    height, width = native.values.shape[-2:]
    grid = EventGrid(native.wcs, np.array([width, height]) // 2 + 1.0, 1.0, (width, height))
    return Binner(events, EventsConfig(), None, events, grid, ONE_PHASE, energy)


def _by_exposure(blank: EventFile, pointing: Pointing) -> float:
    """The background is that of a fully live observation, so only the blank sky's time is live."""
    own = (header_number(pointing.native.header, key) for key in ("ONTIME", "LIVETIME", "EXPOSURE"))
    its = (header_number(blank.header, key) for key in ("LIVETIME", "EXPOSURE", "ONTIME"))
    seconds = {
        pointing.native.name: pointing.seconds or next(filter(None, own), None),
        blank.name: next(filter(None, its), None),
    }
    times = []
    for name, time in seconds.items():
        if not time:
            raise InputError(
                f"{name}: states no exposure to scale the blank sky by; give the background's "
                "scale as a number, or as a range of keV such as [9, 12]"
            )
        times.append(time)
    return times[0] / times[1]


def _by_high_energy(
    key: str, blank: Binner, pointing: Pointing, kev: tuple[float, float]
) -> tuple[float, str]:
    if not pointing.binner:
        raise InputError(
            f"{key}.background: an image has no counts at {kev[0]:g} to {kev[1]:g} keV to scale "
            "by; give the detector's events, or leave scale out"
        )
    own, its = (replace(each, energy=kev).bin([]).around for each in (pointing.binner, blank))
    shared = convex_hull(own > 0)[0] & convex_hull(its > 0)[0]
    seen, usual = own[shared].sum(), its[shared].sum()
    if not (seen and usual):
        raise InputError(
            f"{key}.background: the two lists have {seen:.0f} and {usual:.0f} events at "
            f"{kev[0]:g} to {kev[1]:g} keV; choose energies that both still hold"
        )
    error = np.sqrt(1 / seen + 1 / usual)
    how = f"(±{error:.1%}) by the counts at {kev[0]:g} to {kev[1]:g} keV"
    return float(seen / usual / pointing.live_share), how
