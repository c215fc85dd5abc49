"""A result's numbers as astropy's tables, with units."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from srtsearch.analysis.physical import physical_kinds
from srtsearch.analysis.profiles import Profile
from srtsearch.analysis.result import Deconvolution, brightness_scale

Record = Mapping[str, Any]
NO_RANGE = (None, None)


class _Columns:
    """Builds a table. What is None becomes NaN."""

    def __init__(self, result: Deconvolution, rows: int) -> None:
        self.table, self._result = Table({"band": np.full(rows, result.band)}), result

    def add(self, name: str, values: Any, unit: Any = None, scale: float = 1) -> None:
        self.table[name] = scale * np.array(values, float)
        self.table[name].unit = unit or None

    def add_ranged(
        self, name: str, values: Sequence[Any], ranges: Sequence[Any], unit: Any, scale: float = 1
    ) -> None:
        ends = np.array([each or NO_RANGE for each in ranges], float).reshape(-1, 2)
        for suffix, column in zip(("", "_low", "_high"), (values, *ends.T), strict=True):
            self.add(name + suffix, column, unit, scale)

    def add_fluxes(self, prefix: str, values: Sequence[Any], ranges: Sequence[Any]) -> None:
        for kind, unit, scale in self.flux_kinds:
            self.add_ranged(prefix + kind, values, ranges, unit, scale)

    @property
    def flux_kinds(self) -> list[tuple[str, str, float]]:
        """Each kind of flux that the result has, with its unit and its factor."""
        return [("flux", self._result.unit, 1.0), *physical_kinds(self._result.analysis)]


def length_unit(result: Deconvolution) -> tuple[Any, float]:
    """Return the unit of a result's lengths, and how many of it make a pixel."""
    pixel = result.analysis["pixel_arcsec"]
    return (units.arcsec, pixel) if pixel else (units.pixel, 1.0)


def _totals(result: Deconvolution) -> Table:
    analysis, columns, length = result.analysis, _Columns(result, 1), length_unit(result)
    ranges, shape = analysis.get("ranges", {}), analysis["shape"]
    if energy := (analysis["physical"] or {}).get("energy"):
        columns.add("energy_low", energy[:1], "keV")
        columns.add("energy_high", energy[1:], "keV")
    for part in ("nebula", "source"):
        columns.add_fluxes(f"{part}_", [analysis[f"{part}_flux"]], [ranges.get(f"{part}_flux")])
    for axis, size in analysis["fwhm_pixels"].items():
        ends = ranges.get("fwhm_pixels", {}).get(axis)
        columns.add_ranged(f"{axis}_fwhm", [size], [ends], *length)
    for axis, size in shape["fwhm_pixels"].items() if shape else ():
        ends = shape["fwhm_pixels_range"][axis] if shape["status"] == "good" else None
        columns.add_ranged(f"shape_{axis}_fwhm", [size], [ends], *length)
    if shape:
        columns.table["shape_status"] = [shape["status"]]
    columns.add("resolution", [analysis["resolution_pixels"]], *length)
    columns.add("sigmas", [result.uncertainty and result.uncertainty.significance])
    _add_limits(columns, [(analysis["upper_limit"] or {}).get("flux")])
    columns.table["status"] = [analysis["verdict"]["status"] or ""]
    return columns.table


def _sources(result: Deconvolution) -> Table:
    sources = result.analysis["sources"]
    columns = _Columns(result, len(sources))
    for key, unit in (("x", "pixel"), ("y", "pixel"), ("ra", "deg"), ("dec", "deg")):
        columns.add(key, _of_each(sources, key), unit)
    columns.add_fluxes("", _of_each(sources, "flux"), _of_each(sources, "flux_range"))
    return columns.table


def _regions(result: Deconvolution) -> Table:
    regions = result.analysis["regions"]
    columns, (unit, pixel) = _Columns(result, len(regions)), length_unit(result)
    columns.table["name"] = np.array(_of_each(regions, "name"), str)
    columns.add("area", _of_each(regions, "pixels"), _area_unit(unit), pixel**2)
    columns.add_fluxes("", _of_each(regions, "flux"), _of_each(regions, "flux_range"))
    for key in ("p_value", "sigmas"):
        columns.add(key, _of_each(regions, key))
    _add_limits(columns, _of_each(regions, "upper_limit"))
    return columns.table


def _pulse(result: Deconvolution) -> Table:
    columns, errors = _Columns(result, len(result.phases)), result.uncertainty
    columns.add("phase_low", result.phases[:, 0])
    columns.add("phase_high", result.phases[:, 1])
    for kind, unit, scale in columns.flux_kinds:
        columns.add(kind, result.flux, unit, scale)
        if errors:
            columns.add(f"{kind}_error", errors.fluxes[:1].sum(axis=0), unit, scale)
    return columns.table


TABLES: dict[str, Callable[[Deconvolution], Table]] = {
    "totals": _totals,
    "sources": _sources,
    "regions": _regions,
    "pulse": _pulse,
}


def profile_table(result: Deconvolution, profile: Profile, physical: bool) -> Table:
    (length, pixel), (scale, unit) = length_unit(result), brightness_scale(result, physical)
    columns = _Columns(result, len(profile.pixels))
    columns.add("radius", profile.edges.mean(axis=0), length, pixel)
    for name, values in zip(("inner", "outer"), profile.edges, strict=True):
        columns.add(name, values, length, pixel)
    brightness = (profile.brightness, profile.error, *profile.ranges)
    for name, values in zip(("brightness", "error", "low", "high"), brightness, strict=True):
        columns.add(name, values, unit, scale)
    columns.add("area", profile.pixels, _area_unit(length), pixel**2)
    columns.table.remove_column("band")
    columns.table.meta["covariance"] = scale**2 * profile.covariance
    return columns.table


def index_table(record: Record) -> Table:
    """Return the photon indices of bands.json."""
    rows = [(key, record[key]) for key in ("nebula", "source") if record[key]]
    rows += record["regions"].items()
    table = Table({"name": [name for name, _ in rows]})
    for key in ("index", "error", "chi2"):
        table[key] = np.array([each[key] for _, each in rows], float)
    table["low"], table["high"] = np.array([each["range"] or NO_RANGE for _, each in rows], float).T
    return table


def _add_limits(columns: _Columns, limits: Sequence[Any]) -> None:
    for kind, unit, scale in columns.flux_kinds:
        columns.add(f"{kind}_limit", limits, unit, scale)


def _of_each(records: Sequence[Record], key: str) -> list[Any]:
    return [each.get(key) for each in records]


def _area_unit(length: Any) -> Any:
    return length if length == units.pixel else length**2
