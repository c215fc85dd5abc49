"""result.fits. docs/outputs.md describes every HDU."""

import io
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from srtsearch import __version__
from srtsearch.analysis.result import Result
from srtsearch.inputs.band import Band


def result_bytes(band: Band, result: Result, solver: str) -> bytes:
    field, sky = wcs_header(band.wcs), wcs_header(band.wcs, band.observation.origin)
    primary = fits.PrimaryHDU(result.nebula, field)
    primary.header.update(
        BUNIT=(result.unit, "per pixel, fully live, at an exposure of 1"),
        MU=(result.mu, "smoothness weight"),
        GAMMA=(result.gamma, "flux weight"),
        COST=(result.cost, "cost at the solution"),
        CONVERGD=(result.converged, "whether the solver converged"),
        SOLVER=solver,
        BAND=ascii_text(result.band),
        RULE=(result.rule or "none", "rule that selected MU and GAMMA"),
        FLAGS=",".join(result.flags),
        CREATOR=f"srtsearch {__version__}",
    )
    top, left = band.observation.origin
    for y, x in band.observation.sources[:1]:
        primary.header["SRC_X"] = (x - left + 1, "point source, pixel counted from 1")
        primary.header["SRC_Y"] = (y - top + 1, "point source, pixel counted from 1")
    for advice in result.flags.values():
        primary.header.add_comment(ascii_text(advice))

    cube = field.copy()
    cube.update({f"DET{index}": ascii_text(name) for index, name in enumerate(band.detectors, 1)})
    columns = [
        fits.Column("PHASE_LO", "D", array=result.phases[:, 0]),
        fits.Column("PHASE_HI", "D", array=result.phases[:, 1]),
        fits.Column("FLUX", "D", result.unit, array=result.flux),
        fits.Column("PULSED", "D", result.unit, array=result.pulsed_flux),
    ]
    return fits_bytes(
        primary,
        _image("SKY", result.sky, sky, result.unit),
        _image("EFFICIENCY", result.efficiency, sky, None),
        fits.BinTableHDU.from_columns(columns, name="FLUX"),
        _image("TOTAL", result.total, field, result.unit),
        _image("MODEL", result.model, cube, "count"),
        _image("RESIDUAL", result.residual, cube, None),
    )


def fits_bytes(*hdus: Any) -> bytes:
    buffer = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(buffer)
    return buffer.getvalue()


def wcs_header(wcs: WCS | None, origin: tuple[int, int] = (0, 0)) -> fits.Header:
    """The header of a grid on which the WCS's first pixel has the index `origin`."""
    if wcs is None:
        return fits.Header()
    header = wcs.to_header(relax=True)
    # Two WCS axes also serve cubes, where a WCSAXES of 2 would be invalid.
    del header["WCSAXES"]
    header["CRPIX1"] += origin[1]
    header["CRPIX2"] += origin[0]
    return header


def ascii_text(text: str) -> str:
    """FITS headers hold printable ASCII only; anything else is written as an escape."""
    return text.encode("unicode_escape").decode()


def _image(name: str, values: np.ndarray, header: fits.Header, unit: str | None) -> fits.ImageHDU:
    hdu = fits.ImageHDU(values, header, name)
    if unit:
        hdu.header["BUNIT"] = unit
    return hdu
