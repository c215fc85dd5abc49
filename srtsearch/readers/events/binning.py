"""From one detector's events to its cube of counts."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from srtsearch.config.events import EventsConfig
from srtsearch.errors import InputError
from srtsearch.readers.events.file import DAY, EventFile
from srtsearch.readers.events.folding import Spin, phase_bins, spin_for
from srtsearch.readers.events.good_time import TimeFilter
from srtsearch.readers.events.grid import EventGrid, position_columns
from srtsearch.readers.fits_file import Image
from srtsearch.readers.missions import mission_of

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
        clock, ephemeris = self._clock_offset(events), self.config.ephemeris
        spin = spin_for(ephemeris, events, clock) if ephemeris else None
        window = np.add(self.config.time, clock) if self.config.time else None
        if (spin or window is not None) and not events.find("TIME"):
            raise InputError(f"{events.name}: has no TIME column for events.time or the ephemeris")
        times = TimeFilter(events, window, folded=bool(spin))
        cube = self._count(events, times, spin, notes)
        if not cube.any():
            raise InputError(
                f"{events.name}: no counts are left of its {events.rows} events; check "
                "events.field, events.time and the band's energy"
            )
        exposed, coverage = times.exposed(notes), np.ones(len(self.phases))
        if spin and len(exposed):
            coverage = spin.coverage(exposed, self.phases)
        if coverage.min() <= 0:
            raise InputError(f"{events.name}: its good time misses a phase; use wider phases")
        header = wcs.to_header() if (wcs := self.grid.wcs) else fits.Header()
        seconds = float(np.diff(exposed).sum()) if times.has_good_time else 0.0
        return Binned(Image(cube, header, events.name), coverage, seconds)

    def _count(
        self, events: EventFile, times: TimeFilter, spin: Spin | None, notes: list[str]
    ) -> np.ndarray:
        project, position = self.grid.projection(events), position_columns(events)
        phase = None if spin else self._phase_column(events)
        energy, gain, offset = self._energy_column(events)
        (width, height), nulls = self.grid.size, 0
        cube = np.zeros(len(self.phases) * height * width)
        for block in events.blocks([*position, *times.columns, *filter(None, (phase, energy))]):
            times.note_span(block)
            keep = np.logical_and.reduce([np.isfinite(values) for values in block.values()])
            nulls += int((~keep).sum())
            if energy and self.energy:
                # Rounding keeps a channel on a band's edge from falling to the wrong side.
                kev = np.round(offset + gain * block[energy], 9)
                keep &= (kev >= self.energy[0]) & (kev < self.energy[1])
            x, y = (np.floor(index + 0.5) for index in project(*(block[name] for name in position)))
            keep &= (x >= 0) & (x < width) & (y >= 0) & (y < height)
            block, pixel = {name: each[keep] for name, each in block.items()}, (y * width + x)[keep]

            turns = spin.turns(block["TIME"]) if spin else block[phase] if phase else 0 * pixel
            plane = phase_bins(turns, self.phases)
            cells = (plane * height * width + pixel)[(plane >= 0) & times.accepts(block)]
            cube += np.bincount(cells.astype(int), minlength=cube.size)
        if nulls:
            notes.append(f"{events.name}: dropped {nulls} events with null values")
        return cube.reshape(-1, height, width)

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
