"""The measurements of analysis.json that have a range, as the summary and the tables quote them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from srtsearch.verdict.ranges import cause_text


class Quoted(NamedTuple):
    """One measurement. `key` is its name in analysis.json, and `unit` is None for a flux."""

    key: str
    label: str
    value: float
    low: float
    high: float
    unit: str | None
    widened_by: str

    @property
    def texts(self) -> tuple[str, str]:
        """The value and the range, with the digits that the range calls for."""
        digits = 1 + max(-int(f"{self.high - self.low:e}".partition("e")[2]), -1)
        form = f",.{digits}f" if digits < 7 else ".3g"
        unit = f" {self.unit}" if self.unit else ""
        return f"{self.value:{form}}{unit}", f"{self.low:{form}} to {self.high:{form}}"


def quoted(analysis: Mapping[str, Any]) -> list[Quoted]:
    """Return the fluxes, the sizes and the regions. Results before format 4 have no ranges."""
    if "ranges" not in analysis:
        return []
    ranges, causes, rows = analysis["ranges"], analysis["widened_by"], []

    def add(key: str, label: str, values: list[float], cause: str, unit: str | None = None) -> None:
        value, low, high = values
        rows.append(Quoted(key, label, value, low, high, unit, cause_text(cause)))

    for key, label in (("nebula_flux", "nebula's flux"), ("source_flux", "sources' flux")):
        if ranges[key][1] or key == "nebula_flux":
            add(key, label, [analysis[key], *ranges[key]], causes[key])
    scale = analysis["pixel_arcsec"] or 1
    unit = "arcsec" if analysis["pixel_arcsec"] else "pixels"
    for axis, ends in ranges["fwhm_pixels"].items():
        if ends:
            sizes = [scale * each for each in (analysis["fwhm_pixels"][axis], *ends)]
            add(f"fwhm_{unit}.{axis}", f"{axis} FWHM", sizes, causes["fwhm_pixels"][axis], unit)
    for each in analysis["regions"]:
        name, fluxes = each["name"], [each["flux"], *each["flux_range"]]
        add(f"regions.{name}", f"region {name}", fluxes, each["widened_by"])
    return rows
