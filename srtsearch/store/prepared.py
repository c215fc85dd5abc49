"""The files that `prepare` writes for a band."""

import csv
import io
from pathlib import Path

import numpy as np
from astropy.io import fits

from srtsearch.analysis.quicklook import QuickLook
from srtsearch.data.band import Band
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.readers.cubes import Cubes
from srtsearch.readers.events.binning import LABELS
from srtsearch.readers.sky import pixel_arcsec, wcs_header
from srtsearch.store.atomic import json_bytes
from srtsearch.store.images import fits_bytes


def cube_files(folder: Path, cubes: Cubes) -> dict[Path, bytes]:
    files = {}
    for (name, image), weight in zip(cubes.images.items(), cubes.weight, strict=True):
        whole = np.isfinite(image.values).all() and image.values.max() < 2**31
        cube = fits.PrimaryHDU(image.values.astype("i4" if whole else "f8"), wcs_header(image.wcs))
        cube.header.update(
            {key: image.header[key] for key in LABELS if key in image.header}, BUNIT="count"
        )
        low, high = cubes.phases.T
        columns = {"PHASE_LO": low, "PHASE_HI": high, "LIVE": weight / (high - low)}
        table = [fits.Column(title, "D", array=values) for title, values in columns.items()]
        phases = fits.BinTableHDU.from_columns(table, name="PHASES")
        files[folder / f"{name}-counts.fits"] = fits_bytes(cube, phases)
    return files


def psf_files(folder: Path, band: Band) -> dict[Path, bytes]:
    """The PSFs as the fit will use them at the first source, with CRPIX at their centres."""
    response, files = band.observation.response, {}
    if isinstance(response, ConvolutionResponse):
        for name, anywhere in zip(band.detectors, response.psfs, strict=True):
            psf = anywhere
            if sources := band.observation.sources:
                psf = anywhere.at(band.observation.on_sky(sources[0]))
            hdu = fits.PrimaryHDU(psf.image.clip(min=0))
            hdu.header.update(CRPIX1=psf.centre[1] + 1.0, CRPIX2=psf.centre[0] + 1.0)
            if (pixel := pixel_arcsec(band.wcs)) is not None:
                hdu.header.update(
                    CDELT1=pixel[1] / 3600, CDELT2=pixel[0] / 3600, CUNIT1="deg", CUNIT2="deg"
                )
            files[folder / f"{name}-psf.fits"] = fits_bytes(hdu)
    return files


def quicklook_files(folder: Path, look: QuickLook) -> dict[Path, bytes]:
    header = wcs_header(look.wcs)
    images = [fits.ImageHDU(image, header, name.upper()) for name, image in look.images.items()]
    curve = {
        "phases": look.phases.tolist(),
        "rate": look.curve.rate.tolist(),
        "error": look.curve.error.tolist(),
        "chi2": float(look.curve.chi2),
        "sigmas": look.curve.sigmas,
        "on": np.flatnonzero(look.profile == 1).tolist(),
        "off": np.flatnonzero(look.profile == 0).tolist(),
    }
    return {
        folder / "quicklook.fits": fits_bytes(fits.PrimaryHDU(), *images),
        folder / "lightcurve.json": json_bytes(curve),
        folder / "counts.csv": _counts_csv(look),
    }


def _counts_csv(look: QuickLook) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["band", "detector", "phase_lo", "phase_hi", "counts"])
    for name, counts in look.counts.items():
        for (low, high), count in zip(look.phases, counts, strict=True):
            writer.writerow([_cell(look.band), _cell(name), f"{low:.10g}", f"{high:.10g}", count])
    return text.getvalue().encode()


def _cell(text: str) -> str:
    """A spreadsheet would run a name that begins like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
