"""From the image's unit to photon and energy fluxes, under a power law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from srtsearch.data.band import Band
from srtsearch.instrument.effective_area import Energies, area_at, erg_per_photon
from srtsearch.readers.units import exposure_in

PHOTON_FLUX, ENERGY_FLUX = "photon / (cm2 s)", "erg / (cm2 s)"


class Collector(NamedTuple):
    """How one detector gathers photons at the best exposed pixel of the field.

    Attributes:
        areas: Its ARF's `band_areas`; or the one area that its exposure map has.
        live_seconds: With the dead time taken off.
        gain: Its counts for one unit of the image.
    """

    areas: Sequence[float] | float
    live_seconds: float
    gain: float

    def area(self, index: ArrayLike) -> np.ndarray:
        if isinstance(self.areas, float):
            return np.full(np.shape(index), self.areas)
        return area_at(self.areas, index)


@dataclass(frozen=True, eq=False)
class Conversion:
    """What a band's detectors say of its physical fluxes.

    Attributes:
        index: The photon index that is assumed.
        energy: The band in keV, if that is known and begins above 0.
        collectors: The detectors whose area and time are known, each with its name.
        remarks: What is assumed, or why an ARF is of no use.
    """

    index: float = 2.0
    energy: Energies | None = None
    collectors: tuple[tuple[str, Collector], ...] = ()
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, band: Band, areas: Mapping[str, Sequence[float]], energy: Energies | None, index: float
    ) -> "Conversion":
        """`areas` has each detector with an ARF. Its entry is empty if the band has no energy."""
        energy = energy if energy and energy[0] > 0 else None
        collectors, remarks = [], []
        for number, name in enumerate(band.detectors[: len(band.exposures)]):
            found = _collector(band, number, areas.get(name))
            if isinstance(found, Collector):
                collectors.append((name, found))
                if name in areas and isinstance(found.areas, float):
                    remarks.append(
                        f"The exposure map of {name} has its area, so its ARF is unused."
                    )
            elif found:
                remarks.append(f"{name} gives no physical flux, as {found}.")
        if any(not isinstance(each.areas, float) for _, each in collectors):
            remarks.append(
                f"Physical fluxes are for a photon index of {index:g}, and for ARFs without an "
                "aperture correction."
            )
        if collectors and not energy:
            remarks.append("Energy fluxes need the band's energy.")
        return cls(index, energy, tuple(collectors), tuple(remarks))

    def photons_per_unit(self, index: ArrayLike) -> np.ndarray:
        """Return the photon flux that one unit of the image stands for.

        The fit keeps the sum of the detectors' counts, so that sum is what is converted.
        """
        gathered = sum(each.area(index) * each.live_seconds for _, each in self.collectors)
        return np.asarray(sum(each.gain for _, each in self.collectors) / gathered)

    def record(self, analysis: Mapping[str, Any]) -> dict[str, Any] | None:
        """Return the `physical` part of analysis.json, from the rest of that."""
        if not self.collectors:
            return None
        photons = float(self.photons_per_unit(self.index))
        erg = photons * erg_per_photon(self.energy, self.index) if self.energy else None

        def converted(flux: float, ends: Sequence[float] | None) -> dict[str, Any]:
            record: dict[str, Any] = {}
            for key, scale in (("photon_flux", photons), ("energy_flux", erg)):
                record[key] = scale * flux if scale else None
                record[f"{key}_range"] = [scale * end for end in ends] if scale and ends else None
            return record

        def of_each(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
            return [converted(each["flux"], each.get("flux_range")) for each in rows]

        ranges, regions = analysis.get("ranges", {}), analysis["regions"]
        limit = analysis.get("upper_limit")
        return {
            "index": self.index,
            "energy": self.energy and list(self.energy),
            "per_unit": {"photon_flux": photons, "energy_flux": erg},
            "nebula": converted(analysis["nebula_flux"], ranges.get("nebula_flux")),
            "source": converted(analysis["source_flux"], ranges.get("source_flux")),
            "sources": of_each(analysis["sources"]),
            "regions": dict(zip((each["name"] for each in regions), of_each(regions), strict=True)),
            "upper_limit": limit and converted(limit["flux"], None),
            "detectors": {
                name: {"cm2_s": float(each.area(self.index) * each.live_seconds)}
                for name, each in self.collectors
            },
        }


NO_CONVERSION = Conversion()


def physical_kinds(analysis: Mapping[str, Any]) -> list[tuple[str, str, float]]:
    """Return each kind of physical flux that analysis.json has, with its unit and its factor."""
    per_unit = (analysis.get("physical") or {}).get("per_unit", {})
    units = {"photon_flux": PHOTON_FLUX, "energy_flux": ENERGY_FLUX}
    return [(kind, unit, per_unit[kind]) for kind, unit in units.items() if per_unit.get(kind)]


def _collector(band: Band, detector: int, areas: Sequence[float] | None) -> Collector | str | None:
    """Return what is lacking in words, unless the detector has no area at all."""
    observation, (unit, seconds) = band.observation, band.exposures[detector]
    live = float(observation.weight[detector].sum() / np.diff(band.phases).sum())
    best = observation.response.best_exposure(detector)
    # A map that has seconds has the dead time too.
    if scale := exposure_in("cm2 s", unit):
        return Collector(1.0, best * scale, best * live)
    live_seconds = seconds * live if seconds else None
    if scale := exposure_in("s", unit):
        live_seconds = best * scale
    area: Sequence[float] | float | None = areas
    if scale := exposure_in("cm2", unit):
        area = best * scale
    if area is None:
        return None
    if not area:
        return "its ARF needs the band's energy, from above 0"
    if live_seconds is None:
        return "its time is unknown: it needs EXPOSURE in the counts' header, or a map in seconds"
    return Collector(area, live_seconds, best * live)
