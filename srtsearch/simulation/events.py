"""The simulated Crab as event lists, laid out like Hitomi's cleaned, barycentred files."""

from typing import Any

import numpy as np
from astropy.io import fits

from srtsearch.instrument.effective_area import photons_within
from srtsearch.simulation import crab

PERIOD, EPOCH_MJD = 0.0337204626, 57472.5
MJDREFI, MJDREFF = 56658, 0.0007775925925926
# The sky pixel of the pulsar, and three orbits' good time in seconds after the epoch.
CENTRE = 1215
ORBITS = np.array([[2100.0, 4800], [7900, 10500], [13600, 16300]])
KEV_PER_CHANNEL = 0.1
# The nebula's true spectrum, in photons per cm², second and keV.
NORM, PHOTON_INDEX = 9.7, 2.1


def event_hdus(
    detector: str, simulations: dict[str, crab.Simulation], seed: int
) -> tuple[Any, ...]:
    """One event for each count of each band that the detector has."""
    random = np.random.default_rng([seed, list(crab.LIVETIME).index(detector)])
    parts = []
    for band, simulation in simulations.items():
        if (counts := simulation.counts.get(detector)) is not None:
            cells = np.repeat(np.arange(counts.size), counts.ravel())
            low, high = (round(kev / KEV_PER_CHANNEL) for kev in crab.BANDS[band].energy)
            parts.append(
                [*np.unravel_index(cells, counts.shape), random.integers(low, high, len(cells))]
            )
    plane, y, x, channel = np.concatenate(parts, axis=1)

    epoch = (EPOCH_MJD - MJDREFI - MJDREFF) * 86400
    turns = np.rint(ORBITS / PERIOD).astype(int)
    turn = random.integers(*turns[random.integers(len(turns), size=len(x))].T)
    time = epoch + PERIOD * (turn + (plane + random.uniform(0.001, 0.999, len(x))) / crab.PHASES)
    order = np.argsort(time)

    def sky_column(name: str, kind: str, index: np.ndarray, value: float, sign: int) -> fits.Column:
        return fits.Column(
            name,
            "I",
            array=index[order] - crab.FIELD // 2 + CENTRE,
            coord_type=kind,
            coord_unit="deg",
            coord_ref_point=CENTRE,
            coord_ref_value=value,
            coord_inc=sign * crab.PIXEL_ARCSEC / 3600,
        )

    columns = [
        fits.Column("TIME", "D", "s", array=time[order]),
        sky_column("X", "RA---TAN", x, crab.RA, -1),
        sky_column("Y", "DEC--TAN", y, crab.DEC, 1),
        fits.Column("PI", "I", array=channel[order]),
    ]
    events = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    events.header.update(
        TELESCOP="HITOMI",
        INSTRUME=detector.upper(),
        OBJECT="Crab-like nebula (simulated)",
        MJDREFI=MJDREFI,
        MJDREFF=MJDREFF,
        TIMEREF="SOLARSYSTEM",
        TIMESYS="TDB",
        DEADC=round(float(np.mean(crab.LIVETIME[detector])), 4),
        RADESYS="ICRS",
    )
    edges = zip(("START", "STOP"), (epoch + PERIOD * turns).T, strict=True)
    good = fits.BinTableHDU.from_columns(
        [fits.Column(n, "D", "s", array=v) for n, v in edges], name="GTI"
    )
    return fits.PrimaryHDU(), events, good


def arf_hdus(detector: str, simulations: dict[str, crab.Simulation]) -> tuple[Any, ...]:
    """An area that is flat in each band, and so large that the nebula has its true spectrum."""
    rows, seconds = [], np.diff(ORBITS).sum()
    for band, simulation in simulations.items():
        energy = crab.BANDS[band].energy
        photons = NORM * photons_within(energy, PHOTON_INDEX) * seconds
        area = crab.EXPOSURE[detector] * simulation.nebula.sum() / photons
        edges = np.arange(*(round(kev / KEV_PER_CHANNEL) for kev in energy)) * KEV_PER_CHANNEL
        rows += [(low, low + KEV_PER_CHANNEL, area) for low in edges]
    names = {"ENERG_LO": "keV", "ENERG_HI": "keV", "SPECRESP": "cm**2"}
    columns = [
        fits.Column(name, "D", unit, array=values)
        for (name, unit), values in zip(names.items(), np.transpose(rows), strict=True)
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SPECRESP")
    table.header.update(TELESCOP="HITOMI", INSTRUME=detector.upper(), OBJECT="simulated")
    return fits.PrimaryHDU(), table
