"""The measurements of analysis.json as the summary, the report and the tables quote them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from srtsearch.analysis.physical import physical_kinds
from srtsearch.analysis.shape import NAMES
from srtsearch.analysis.significance import DETECTED, is_least, sigmas_of
from srtsearch.instrument.psf import Numbers
from srtsearch.verdict.ranges import cause_text


class Quoted(NamedTuple):
    """One measurement. `key` is its name in analysis.json, and `unit` is None for the image's."""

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


def quoted(analysis: Mapping[str, Any], is_brief: bool = False) -> list[Quoted]:
    """Return the fluxes, the sizes and the regions. Results before format 4 have no ranges.

    A brief list has each flux once, in its most physical unit.
    """
    if "ranges" not in analysis:
        return []
    ranges, causes, rows = analysis["ranges"], analysis["widened_by"], []

    def add_flux(key: str, label: str, values: list[float], cause: str) -> None:
        kinds = [_quoted(key, label, values, None, cause)]
        for kind, unit, scale in physical_kinds(analysis):
            name = f"physical.{key.removesuffix('_flux')}.{kind}"
            kinds.append(_quoted(name, label, np.multiply(scale, values), unit, cause))
        rows.extend(kinds[-1:] if is_brief else kinds)

    def add_size(key: str, label: str, pixels: list[float], cause: str) -> None:
        unit = "arcsec" if analysis["pixel_arcsec"] else "pixels"
        sizes = np.multiply(analysis["pixel_arcsec"] or 1, pixels)
        rows.append(_quoted(key.replace("pixels", unit), label, sizes, unit, cause))

    for key, label in (("nebula_flux", "nebula's flux"), ("source_flux", "sources' flux")):
        if ranges[key][1] or key == "nebula_flux":
            add_flux(key, label, [analysis[key], *ranges[key]], causes[key])
    for axis, ends in ranges["fwhm_pixels"].items():
        if ends:
            sizes, cause = [analysis["fwhm_pixels"][axis], *ends], causes["fwhm_pixels"][axis]
            add_size(f"fwhm_pixels.{axis}", f"{axis} FWHM", sizes, cause)
    # The range of a model that does not fit would only mislead.
    shape = analysis.get("shape") or {}
    for axis, ends in shape["fwhm_pixels_range"].items() if shape.get("status") == "good" else ():
        label, sizes = f"{NAMES[shape['model']]}'s {axis} FWHM", [shape["fwhm_pixels"][axis], *ends]
        add_size(f"shape.fwhm_pixels.{axis}", label, sizes, shape["widened_by"][axis])
    for each in analysis["regions"]:
        name, fluxes = each["name"], [each["flux"], *each["flux_range"]]
        add_flux(f"regions.{name}", f"region {name}", fluxes, each["widened_by"])
    return rows


def _quoted(key: str, label: str, values: Numbers, unit: str | None, cause: str) -> Quoted:
    value, low, high = map(float, values)
    return Quoted(key, label, value, low, high, unit, cause_text(cause))


def detections(analysis: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the nebula and each region that has been tested or has a limit, with that in words."""
    errors, limit = analysis.get("uncertainty"), analysis.get("upper_limit")
    nulls, parts = errors["nulls"] if errors else 0, []
    if errors:
        sigmas = errors.get("sigmas", sigmas_of(errors["p_value"]))
        at_least = "at least " if is_least(errors["p_value"], nulls) else ""
        parts.append(at_least + _significance(sigmas, errors["p_value"], nulls))
    if limit:
        unit = "arcsec" if analysis["pixel_arcsec"] else "pixels"
        first, last = (limit["sizes"][at][f"fwhm_{unit}"] for at in (0, -1))
        parts.append(
            f"{_limit(limit['flux'], analysis)} for a FWHM of {first:.3g} to {last:.3g} {unit}"
        )
    if parts:
        yield "the nebula", "; ".join(parts)
    for each in analysis.get("regions", ()):
        name = f"the excess in {each['name']}"
        if each.get("untested"):
            yield name, f"not tested, as {each['untested']}"
        elif p_value := each.get("p_value"):
            text = _significance(each.get("sigmas", sigmas_of(p_value)), p_value, nulls)
            flux = each.get("upper_limit")
            yield name, f"{text}; {_limit(flux, analysis)}" if flux else text


def _significance(sigmas: float, p_value: float, nulls: int) -> str:
    relation = "<=" if p_value <= 1 / (nulls + 1) else "="
    return f"{sigmas:.1f} sigma (p {relation} {p_value:.2g})"


def _limit(flux: float, analysis: Mapping[str, Any]) -> str:
    text = f"{flux:.3g}"
    if kinds := physical_kinds(analysis):
        _, unit, scale = kinds[-1]
        text = f"{scale * flux:.2g} {unit}"
    return f"its flux is under {text} at {DETECTED:g} sigma"
