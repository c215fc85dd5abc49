"""The nebula's flux in the user's regions."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from srtsearch.analysis.features import Outcome
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.significance import sigmas_of
from srtsearch.data.band import Band
from srtsearch.errors import InputError
from srtsearch.instrument.psf import cut, in_blocks
from srtsearch.readers.fits_file import Image
from srtsearch.readers.regions.region import Region

# A pixel on a region's edge counts by the share of so many points a side that lie inside.
POINTS = 4


def region_shares(band: Band, regions: Region) -> dict[str, np.ndarray]:
    """Each region's share of each observed pixel, in the coordinates of result.fits."""
    shares, shape = {}, band.observation.shape
    sampled = sampled_regions(regions, band.wcs, band.labels, shape, band.name)
    for name, (corner, inside) in sampled.items():
        shares[name] = cut(in_blocks(inside, POINTS), -corner, shape) / POINTS**2
        shares[name] *= band.observation.in_field
        if not shares[name].any():
            raise InputError(
                f"{regions.name}: {name} holds no observed pixel of band {band.name}; give it in "
                "sky coordinates, or in the pixels of result.fits"
            )
    if not shares:
        raise InputError(f"{regions.name}: has only shapes with a minus, so nothing to measure")
    return shares


def sampled_regions(
    regions: Region, wcs: WCS | None, labels: Mapping[str, Any], shape: tuple[int, ...], name: str
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each region's first pixel, and which of the points from there on lie inside it."""
    header = wcs.to_header() if wcs else fits.Header()
    plain = Image(np.zeros(shape), header.copy(), name)
    header.update(labels)
    sampled = _sampled(regions, Image(plain.values, header, name))
    if all(inside.any() for _, inside in sampled.values()):
        return sampled
    # Up to release 2, the result's own pixels stood for physical coordinates.
    earlier = _sampled(regions, plain)
    return earlier if all(inside.any() for _, inside in earlier.values()) else sampled


def _sampled(regions: Region, field: Image) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    sampled = {}
    for name, region in regions.parts().items():
        low, high = (region.extent(field) + np.array([[0], [1]])).clip(0, field.values.shape)
        points = (np.indices((high - low) * POINTS) + 0.5) / POINTS - 0.5 + low[:, None, None]
        sampled[name] = low, region.contains(field, points)
    return sampled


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
        records.append(record | errors | _outcome(fingerprint(share), uncertainty)._asdict())
    return records


def _outcome(key: str, uncertainty: Uncertainty | None) -> Outcome:
    """Earlier formats kept the p-value alone."""
    if uncertainty and key in uncertainty.outcomes:
        return Outcome(**uncertainty.outcomes[key])
    if uncertainty and key in uncertainty.features:
        return Outcome(uncertainty.features[key], sigmas_of(uncertainty.features[key]))
    return Outcome()
