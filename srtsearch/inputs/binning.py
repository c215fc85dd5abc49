"""From one detector's events to its cube of counts."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from srtsearch.errors import InputError
from srtsearch.inputs import good_time
from srtsearch.inputs.event_config import EventsConfig
from srtsearch.inputs.event_file import DAY, EventFile
from srtsearch.inputs.event_grid import EventGrid, position_columns
from srtsearch.inputs.fits_file import Image
from srtsearch.inputs.folding import phase_bins, spin_for
from srtsearch.inputs.missions import mission_of

PHASE_COLUMNS = ("PULSE_PHASE", "PHASE")


@dataclass(frozen=True, eq=False)
class Binned:
    """`coverage[p]` is each phase's good time over its even share; `seconds` is 0 if unknown."""

    cube: Image
    coverage: np.ndarray
    seconds: float


@dataclass(frozen=True, eq=False)
class Binner:
    """What the detectors of a band share. Configured times are on the `reference` file's clock."""

    config: EventsConfig
    reference: EventFile
    grid: EventGrid
    phases: np.ndarray
    energy: tuple[float, float] | None

    def bin(self, events: EventFile, notes: list[str]) -> Binned:
        project, (x_name, y_name) = self.grid.projection(events), position_columns(events)
        clock = self._clock_offset(events)
        spin = self.config.ephemeris and spin_for(self.config.ephemeris, events, clock)
        window = self.config.time and np.array([self.config.time]) + clock
        if (spin or window is not None) and not events.find("TIME"):
            raise InputError(f"{events.name}: has no TIME column for events.time or the ephemeris")
        good = (
            good_time.by_ccd(events.good_times) if events.good_times and events.find("TIME") else {}
        )
        ccd = events.find("CCD_ID", "CCDNR") if len(good) > 1 else None
        time = "TIME" if spin or good or window is not None else None
        phase = None if spin else self._phase_column(events)
        energy, gain, offset = self._energy_column(events)

        (width, height), needed = self.grid.size, (x_name, y_name, time, ccd, phase, energy)
        cube = np.zeros(len(self.phases) * height * width)
        nulls, ccds, span = 0, Counter[float](), np.array([np.inf, -np.inf])
        for block in events.blocks([name for name in needed if name]):
            keep = np.logical_and.reduce([np.isfinite(values) for values in block.values()])
            nulls += int((~keep).sum())
            if time and keep.any():
                span = np.array(
                    [min(span[0], block[time][keep].min()), max(span[1], block[time][keep].max())]
                )
            if energy and self.energy:
                # Rounding keeps a channel on a band's edge from falling to the wrong side.
                kev = np.round(offset + gain * block[energy], 9)
                keep &= (kev >= self.energy[0]) & (kev < self.energy[1])
            x, y = (np.floor(index + 0.5) for index in project(block[x_name], block[y_name]))
            keep &= (x >= 0) & (x < width) & (y >= 0) & (y < height)
            block, pixel = (
                {name: values[keep] for name, values in block.items()},
                (y * width + x)[keep],
            )

            turns = spin.turns(block["TIME"]) if spin else block[phase] if phase else 0 * pixel
            plane = phase_bins(turns, self.phases)
            keep = plane >= 0
            if window is not None:
                keep &= (block["TIME"] >= window[0, 0]) & (block["TIME"] < window[0, 1])
            if good:
                keep &= _in_good_time(good, block["TIME"], block[ccd] if ccd else None)
            if ccd:
                ccds.update(
                    dict(zip(*np.unique(block[ccd][keep], return_counts=True), strict=True))
                )
            cube += np.bincount((plane * height * width + pixel)[keep].astype(int), None, cube.size)

        if nulls:
            notes.append(f"{events.name}: dropped {nulls} events with null values")
        if not cube.any():
            raise InputError(
                f"{events.name}: no counts are left of its {events.rows} events; check "
                "events.field, events.time and the band's energy"
            )
        intervals = _exposed_time(events, good, ccds, span, notes)
        if window is not None:
            intervals = good_time.intersection(intervals, window)
        seconds = float(np.diff(intervals).sum())
        coverage = (
            spin.coverage(intervals, self.phases) if spin and seconds else np.ones(len(self.phases))
        )
        if coverage.min() <= 0:
            raise InputError(
                f"{events.name}: its good time misses a phase altogether; use wider phases"
            )
        wcs = self.grid.wcs
        header = wcs.to_header() if wcs else fits.Header()
        image = Image(cube.reshape(-1, height, width), header, events.name)
        return Binned(image, coverage, seconds if good else 0.0)

    def _clock_offset(self, events: EventFile) -> float:
        ours, theirs = self.reference.reference_mjd, events.reference_mjd
        return 0.0 if ours is None or theirs is None else float((ours - theirs) * DAY)

    def _phase_column(self, events: EventFile) -> str | None:
        if len(self.phases) == 1 and np.diff(self.phases[0]) >= 1:
            return None
        if column := events.find(*PHASE_COLUMNS):
            return column
        raise InputError(
            f"{events.name}: has no PULSE_PHASE column; give events.ephemeris, or phases: 1"
        )

    def _energy_column(self, events: EventFile) -> tuple[str | None, float, float]:
        """The column, and the gain and offset that turn it into keV."""
        if self.energy is None:
            return None, 1, 0
        mission = mission_of(events.header)
        if self.config.gain and events.find("PI"):
            return "PI", self.config.gain, self.config.offset
        if events.find("ENERGY") and (unit := _KEV.get(events.unit("ENERGY").lower())):
            return "ENERGY", unit, 0
        if mission and mission.gain and events.find("PI"):
            return "PI", mission.gain, mission.offset
        remedy = (
            "give events.gain in keV per PI channel, and events.offset"
            if events.find("PI")
            else "leave out the band's energy"
        )
        raise InputError(
            f"{events.name}: has no ENERGY column with a unit, and no known PI scale; {remedy}"
        )


_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "gev": 1e6, "tev": 1e9}


def _in_good_time(
    good: dict[int | None, np.ndarray], times: np.ndarray, ccds: np.ndarray | None
) -> np.ndarray:
    inside = good_time.contains(good[None], times)
    for ccd, intervals in good.items():
        if ccd is not None and ccds is not None:
            inside[ccds == ccd] = good_time.contains(intervals, times[ccds == ccd])
    return inside


def _exposed_time(
    events: EventFile,
    good: dict[int | None, np.ndarray],
    ccds: Counter[float],
    span: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    """The good time of the CCD that holds most of the field's events."""
    if not good:
        notes.append(
            f"{events.name}: has no GTI; used all the time from its first event to its last"
        )
        return good_time.union([span])
    ccd = int(ccds.most_common(1)[0][0]) if ccds else None
    ccd = ccd if ccd in good else None
    if len(events.good_times) > 1:
        names = [each.name for each in events.good_times if ccd in (None, each.ccd)]
        used = f"the union of its {len(names)} GTI extensions ({', '.join(dict.fromkeys(names))})"
        if ccd is not None:
            used = f"each CCD's own GTI, and for the exposure that of CCD {ccd} "
            used += f"({' and '.join(names)})"
        notes.append(f"{events.name}: used {used}")
    return good[ccd]
