"""A detector's effective area in a band, from its OGIP files: an ARF, an RMF, or both in one."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from srtsearch.config.detectors import Detector
from srtsearch.config.events import EventsConfig
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.instrument.effective_area import Energies, band_areas
from srtsearch.readers.events.energy import energy_scale
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.fits_file import header_number, open_fits
from srtsearch.readers.units import size_in

TRUE_ENERGY = ("ENERG_LO", "ENERG_HI")
MATRIX = (*TRUE_ENERGY, "N_GRP", "F_CHAN", "N_CHAN", "MATRIX")
BOUNDS = ("CHANNEL", "E_MIN", "E_MAX")
# An RMF's rows are probabilities. A matrix whose rows add up to more holds the area too.
MOST_PROBABILITY = 1.1


class _Curve(NamedTuple):
    """Values in bins of true energy, whose `edges[2, n]` are in keV."""

    edges: np.ndarray
    values: np.ndarray


def response_role(hdus: fits.HDUList) -> str | None:
    """Return "arf" or "rmf" for such a file. One that is both is an "rmf"."""
    if _tables(hdus, MATRIX):
        return "rmf"
    return "arf" if _tables(hdus, (*TRUE_ENERGY, "SPECRESP")) else None


def read_areas(
    key: str, detector: Detector, events: EventsConfig, energy: Energies
) -> tuple[float, ...]:
    """Return the detector's `band_areas`, in cm²."""
    return _areas(key, detector.arf, detector.rmf, detector.events, events, energy)


# A run asks several times, and a matrix may take a second to read.
@lru_cache(maxsize=64)
def _areas(
    key: str,
    arf: Data | None,
    rmf: Data | None,
    events: Data | None,
    config: EventsConfig,
    energy: Energies,
) -> tuple[float, ...]:
    if rmf:
        edges, areas = _share_in_band(rmf, events, config, energy)
        is_whole = areas.max() > MOST_PROBABILITY
        if is_whole and arf:
            raise InputError(f"{rmf}: holds the effective area already; leave out {key}.arf")
        if not (is_whole or arf) and areas.any():
            raise InputError(f"{key}.rmf: {rmf} holds no effective area; give the arf too")
        if arf:
            own = _read_arf(arf)
            middles = edges.mean(axis=0)
            is_covered = (middles > own.edges.min()) & (middles < own.edges.max())
            areas = areas * is_covered * np.interp(middles, own.edges.mean(axis=0), own.values)
    else:
        assert arf
        edges, areas = _read_arf(arf)
        # Cut to the band, so that a coarse bin at its edge counts with the right photons.
        edges = edges.clip(*energy)
    result = band_areas(edges, areas, energy)
    if not min(result) > 0:
        raise InputError(
            f"{arf or rmf}: has no area from {energy[0]:g} to {energy[1]:g} keV; check that it is "
            "this detector's, and the band's energy"
        )
    return result


def _read_arf(data: Data) -> _Curve:
    with open_fits(_file(data)) as hdus:
        if not (tables := _tables(hdus, (*TRUE_ENERGY, "SPECRESP"))):
            cure = "give it as rmf" if _tables(hdus, MATRIX) else "give an OGIP ARF"
            raise InputError(f"{data}: has no table of ENERG_LO, ENERG_HI and SPECRESP; {cure}")
        table = tables[0]
        scale = size_in("cm2", table.columns["SPECRESP"].unit) or 1
        edges, areas = _edges(table, TRUE_ENERGY), np.array(table.data["SPECRESP"], float)
    if areas.size != edges.shape[1] or (areas.ndim > 1 and len(areas) > 1):
        raise InputError(f"{data}: holds several areas; give an ARF that has one")
    order = np.argsort(edges[0])
    return _checked(data, _Curve(edges[:, order], scale * areas.ravel()[order]))


def _share_in_band(
    data: Data, events: Data | None, config: EventsConfig, energy: Energies
) -> _Curve:
    """Return the matrix summed over the band's channels. Several matrices add up."""
    with open_fits(_file(data)) as hdus:
        matrices, bounds = _tables(hdus, MATRIX), _tables(hdus, BOUNDS)
        if not (matrices and bounds):
            raise InputError(f"{data}: lacks a MATRIX or an EBOUNDS table; give an OGIP RMF")
        channels = np.array(bounds[0].data["CHANNEL"], int)
        chosen = _chosen_channels(channels, _edges(bounds[0], BOUNDS[1:]), events, config, energy)
        parts = [_summed_rows(data, each, chosen, channels[0]) for each in matrices]
    edges, values = zip(*parts, strict=True)
    return _checked(data, _Curve(np.hstack(edges), np.hstack(values)))


def _chosen_channels(
    channels: np.ndarray,
    bounds: np.ndarray,
    events: Data | None,
    config: EventsConfig,
    energy: Energies,
) -> np.ndarray:
    """Return each channel's share in the band. A list whose PI is the channel takes whole ones."""
    low, high = np.sort(bounds, axis=0)
    scale = energy_scale(EventFile(events), config) if events else None
    if scale and scale.column == "PI":
        kev = scale.kev(channels * 1.0)
        if np.median(np.abs(kev - (low + high) / 2) - (high - low)) <= 0:
            return 1.0 * ((kev >= energy[0]) & (kev < energy[1]))
    return np.asarray((high.clip(*energy) - low.clip(*energy)) / np.maximum(high - low, 1e-300))


def _summed_rows(data: Data, table: Any, chosen: np.ndarray, first_channel: int) -> _Curve:
    """A row holds a few groups of channels, one after the other."""
    number = [name.upper() for name in table.columns.names].index("F_CHAN") + 1
    stated = header_number(table.header, f"TLMIN{number}")
    first = first_channel if stated is None else int(stated)
    sums = []
    for count, starts, lengths, row in zip(*(table.data[name] for name in MATRIX[2:]), strict=True):
        groups = zip(np.ravel(starts)[:count], np.ravel(lengths)[:count], strict=False)
        ranges = [np.arange(int(length)) + int(start) - first for start, length in groups]
        places = np.concatenate([np.zeros(0, int), *ranges])
        if places.size > np.size(row) or ((places < 0) | (places >= len(chosen))).any():
            raise InputError(f"{data}: its MATRIX names channels that it lacks; make it again")
        sums.append(np.ravel(row)[: places.size] @ chosen[places])
    return _Curve(_edges(table, TRUE_ENERGY), np.array(sums, float))


def _tables(hdus: fits.HDUList, columns: tuple[str, ...]) -> list[Any]:
    return [
        hdu
        for hdu in hdus
        if not hdu.is_image
        and set(columns) <= {name.upper() for name in hdu.columns.names}
        and hdu.header["NAXIS2"]
    ]


def _edges(table: Any, columns: tuple[str, ...]) -> np.ndarray:
    scale = size_in("keV", table.columns[columns[0]].unit) or 1
    return scale * np.array([np.ravel(table.data[name]) for name in columns], float)


def _file(data: Data) -> Data:
    if data.path is None:
        raise InputError("arf, rmf: expected a file name, not an array")
    return data


def _checked(data: Data, curve: _Curve) -> _Curve:
    (low, high), values = curve
    if not (np.isfinite([low, high, values]).all() and (low >= 0).all() and (high > low).all()):
        raise InputError(f"{data}: has energies or values that are NaN or out of order; mend it")
    return curve._replace(values=values.clip(min=0))
