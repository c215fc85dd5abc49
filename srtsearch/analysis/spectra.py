"""The photon index of the nebula, the first source, each region and each pixel of a sweep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from srtsearch.analysis.bands import Matched, Portrait
from srtsearch.analysis.indices import IndexFitter, Measured, reach_of
from srtsearch.analysis.physical import Conversion
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.analysis.skies import shares_first_source
from srtsearch.data.band import Band


class Concluded(NamedTuple):
    """What one band has for the indices. A result of an earlier format has no `other_skies`."""

    band: Band
    conversion: Conversion
    analysis: Mapping[str, Any]
    portrait: Portrait
    other_skies: OtherSkies | None


def with_photon_indices(
    matched: Matched, bands: Mapping[str, Concluded], regions: Mapping[str, np.ndarray]
) -> Matched:
    """Totals are those that the results quote. Regions and pixels are taken at one resolution."""
    fitter = IndexFitter.among({name: each.conversion for name, each in bands.items()})
    if fitter is None:
        return replace(matched, record=matched.record | {"photon_index": None})
    bands = {name: bands[name] for name in fitter.conversions}
    pixels = {name: Measured(matched.images[name], matched.refits[name]) for name in bands}

    def of_region(region: str) -> dict[str, Any]:
        return fitter.record(
            {n: _region(each, region, regions[region], pixels[n]) for n, each in bands.items()}
        )

    first = next(iter(bands.values())).band
    has_source = all(b.other_skies and shares_first_source(b.band, first) for b in bands.values())
    record = {
        "bands": list(bands),
        "nebula": fitter.record({name: _nebula(each) for name, each in bands.items()}),
        "source": fitter.record({n: _source(b) for n, b in bands.items()}) if has_source else None,
        "regions": {region: of_region(region) for region in regions},
    }
    index, error, *_ = fitter.fit(pixels)
    return replace(matched, record=matched.record | {"photon_index": record}, index=(index, error))


def _nebula(own: Concluded) -> Measured:
    flux, ends = own.analysis["nebula_flux"], own.analysis.get("ranges", {}).get("nebula_flux")
    refits = np.nansum(own.portrait.draws[:, own.band.observation.observed], axis=1)
    return Measured(flux, refits, reach_of(flux, ends))


def _source(own: Concluded) -> Measured:
    assert own.other_skies
    source = own.analysis["sources"][0]
    reach = reach_of(source["flux"], source["flux_range"])
    return Measured(source["flux"], own.other_skies.source_refits[:, 0], reach)


def _region(own: Concluded, name: str, share: np.ndarray, pixels: Measured) -> Measured:
    flux, refits = (np.nansum(share * each, axis=(-2, -1)) for each in pixels[:2])
    records = (each for each in own.analysis.get("regions", ()) if each["name"] == name)
    reaches = [reach_of(each["flux"], each.get("flux_range")) for each in records]
    return Measured(flux, refits, max(reaches, default=0.0))
