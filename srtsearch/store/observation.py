"""observation.npz: a band as it was swept, so that its folder needs no other file."""

import io
import json
import warnings
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.errors import InputError
from srtsearch.model.observation import Observation
from srtsearch.model.response import ConvolutionResponse, DenseResponse, Psf, Response
from srtsearch.readers.band import Band


def band_bytes(band: Band) -> bytes:
    observation, response = band.observation, band.observation.response
    labels = {
        "name": band.name,
        "detectors": band.detectors,
        "wcs": band.wcs and band.wcs.to_header_string(relax=True),
        "unit": band.unit,
        "notes": band.notes,
        "sources": observation.sources,
        "steady": observation.steady,
        "pulsed_psfs": {index: asdict(recipe) for index, recipe in observation.pulsed_psfs.items()},
    }
    arrays: dict[str, Any] = {
        name: getattr(observation, name) for name in ("counts", "weight", "background", "mask")
    }
    arrays |= {f"measured{index}": image for index, image in observation.measured_images.items()}
    save = np.savez_compressed
    if isinstance(response, ConvolutionResponse):
        arrays |= {f"psf{index}": psf.image for index, psf in enumerate(response.psfs)}
        arrays |= {"centres": [psf.centre for psf in response.psfs]}
        arrays |= {"exposure": response.exposure, "response_mask": response.mask}
    elif isinstance(response, DenseResponse):
        # Compressing a matrix takes long and saves little.
        arrays["matrix"], save = response.matrix, np.savez
    buffer = io.BytesIO()
    save(buffer, labels=json.dumps(labels), phases=band.phases, **arrays)
    return buffer.getvalue()


def read_band(path: Path) -> Band:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            labels = json.loads(str(arrays["labels"]))
            recipes = {
                int(index): PulsedPsf(tuple(recipe["on"]), tuple(recipe["off"]), recipe["denoise"])
                for index, recipe in labels["pulsed_psfs"].items()
            }
            observation = Observation(
                arrays["counts"],
                _response(arrays),
                arrays["weight"],
                arrays["background"],
                arrays["mask"],
                tuple((y, x) for y, x in labels["sources"]),
                recipes,
                {index: arrays[f"measured{index}"] for index in recipes},
                tuple(labels["steady"]),
            )
            phases = arrays["phases"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: missing or damaged; delete it and run the sweep again"
        ) from error
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        wcs = labels["wcs"] and WCS(fits.Header.fromstring(labels["wcs"]))
    detectors, notes = tuple(labels["detectors"]), tuple(labels["notes"])
    return Band(labels["name"], observation, detectors, phases, wcs, labels["unit"], notes)


def _response(arrays: Any) -> Response:
    if "matrix" in arrays:
        return DenseResponse(arrays["matrix"])
    centres = arrays["centres"].tolist()
    psfs = [Psf(arrays[f"psf{index}"], (y, x)) for index, (y, x) in enumerate(centres)]
    return ConvolutionResponse(psfs, arrays["response_mask"], arrays["exposure"])
