"""The nebula's flux in the user's regions."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits

from srtsearch.analysis.measurements import within_field
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.data.band import Band
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image
from srtsearch.readers.regions.region import Region

# A pixel on a region's edge counts by the share of so many points a side that lie inside.
POINTS = 4


def region_shares(band: Band, regions: Region) -> dict[str, np.ndarray]:
    """Each region's share of each observed pixel, in the coordinates of result.fits."""
    plain = band.wcs.to_header() if band.wcs else fits.Header()
    header = plain.copy()
    header.update(band.labels)
    try:
        return _shares(band, regions, header)
    except InputError:
        # Up to release 2, the result's own pixels stood for physical coordinates.
        return _shares(band, regions, plain)


def _shares(band: Band, regions: Region, header: fits.Header) -> dict[str, np.ndarray]:
    shape = band.observation.mask.shape[1:]
    field = Image(np.zeros(shape), header, band.name)
    seen, shares = np.isfinite(within_field(band, field.values)), {}
    for name, region in regions.parts().items():
        low, high = (region.extent(field) + np.array([[0], [1]])).clip(0, shape)
        points = (np.indices((high - low) * POINTS) + 0.5) / POINTS - 0.5 + low[:, None, None]
        inside = region.contains(field, points).reshape(
            high[0] - low[0], POINTS, high[1] - low[1], POINTS
        )
        shares[name] = np.zeros(shape)
        shares[name][*map(slice, low, high)] = inside.sum(axis=(1, 3)) / POINTS**2
        shares[name] *= seen
        if not shares[name].any():
            raise InputError(
                f"{regions.name}: {name} holds no observed pixel of band {band.name}; give it in "
                "sky coordinates, or in the pixels of result.fits"
            )
    if not shares:
        raise InputError(f"{regions.name}: has only shapes with a minus, so nothing to measure")
    return shares


def fingerprint(share: np.ndarray) -> str:
    """A region's test holds while its pixels stay, whatever it is called."""
    return hashlib.sha256(share.tobytes()).hexdigest()[:16]


def region_fluxes(
    nebula: np.ndarray, shares: Mapping[str, np.ndarray], uncertainty: Uncertainty | None
) -> list[dict[str, Any]]:
    """For analysis.json.

    Refits of the fitted model are smoothed once more, so their mean shows which way smoothing
    moves a flux. The true sky is sharper than that model, so the bias found is only part of the
    whole: the interval is centred on the corrected flux, and widened by the correction.
    """
    records, draws = [], uncertainty.draws if uncertainty else None
    features = uncertainty.features if uncertainty else {}
    for name, share in shares.items():
        flux = float(np.nansum(share * nebula))
        record = {"name": name, "pixels": float(share.sum()), "flux": flux}
        errors: dict[str, Any] = dict.fromkeys(("error", "bias", "interval"))
        if draws is not None:
            drawn = np.nansum(draws[:, share > 0] * share[share > 0], axis=1)
            error, bias = float(drawn.std(ddof=1)), float(drawn.mean() - flux)
            reach = error + abs(bias)
            errors = {
                "error": error,
                "bias": bias,
                "interval": [flux - bias - reach, flux - bias + reach],
            }
        records.append(record | errors | {"p_value": features.get(fingerprint(share))})
    return records
