"""observation.npz: a band as it was swept, so that its folder needs no other file."""

import io
import json
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from srtsearch.analysis.band import CalibratedBand, calibration_record
from srtsearch.data.band import Exposure
from srtsearch.data.observation import Observation
from srtsearch.data.position import Position
from srtsearch.data.surroundings import Surroundings
from srtsearch.errors import InputError
from srtsearch.instrument.response import ConvolutionResponse, DenseResponse, Response
from srtsearch.instrument.varying import convolution_by
from srtsearch.readers.units import parse_unit
from srtsearch.store.calibration import calibration_labels, read_calibration
from srtsearch.store.psfs import psf_arrays, read_psf
from srtsearch.verdict.finding import Cure, Symptom


def band_bytes(band: CalibratedBand) -> bytes:
    observation, response = band.observation, band.observation.response
    labels: dict[str, Any] = {
        "name": band.name,
        "detectors": band.detectors,
        "wcs": band.wcs and band.wcs.to_header_string(relax=True),
        "unit": band.unit,
        "notes": band.notes,
        "sources": [observation.on_sky(each) for each in observation.sources],
        "unbinned": band.unbinned,
        "steady": observation.steady,
        "blurs": observation.blurs,
        "free_backgrounds": observation.free_backgrounds,
        "calibrated_on_pulse": observation.is_calibrated_on_pulse,
        "findings": [{"name": name, **each.record()} for name, each in band.symptoms.items()],
        "calibration": calibration_record(band),
        "cut": band.cut,
        "header": band.labels,
        "exposures_stand_for": band.exposures,
    }
    arrays = {name: getattr(observation, name) for name in ("weight", "background", "mask")}
    # Compressing the unused bytes would take seconds.
    arrays["counts"] = observation.counts.astype(np.min_scalar_type(observation.counts.max()))
    arrays |= {f"measured{index}": image for index, image in observation.measured_images.items()}
    arrays |= {f"map{index}": image for index, image in observation.background_maps.items()}
    for index, each in observation.surroundings.items():
        arrays[f"surroundings{index}"] = np.array([each.counts, each.area, each.exposure])
    optional = {"guide": observation.guide, "streak": observation.streak}
    arrays |= {name: image for name, image in optional.items() if image is not None}
    labels |= calibration_labels(band.calibration, arrays)
    save = np.savez_compressed
    if isinstance(response, ConvolutionResponse):
        for index, psf in enumerate(response.psfs):
            arrays |= psf_arrays(psf, f"psf{index}")
        arrays |= {"centres": [psf.centre for psf in response.psfs]}
        arrays |= {"exposure": response.exposure, "response_mask": response.mask}
    elif isinstance(response, DenseResponse):
        # Compressing a matrix takes long and saves little.
        arrays["matrix"], save = response.matrix, np.savez
    buffer = io.BytesIO()
    save(buffer, labels=json.dumps(labels), phases=band.phases, **arrays)
    return buffer.getvalue()


def read_band(path: Path) -> CalibratedBand:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            labels = json.loads(str(arrays["labels"]))
            observation = _observation(labels, arrays)
            calibration = read_calibration(labels, arrays, observation)
            phases = arrays["phases"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: missing or damaged; delete it and run the sweep again"
        ) from error
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        wcs = labels["wcs"] and WCS(fits.Header.fromstring(labels["wcs"]))
    return CalibratedBand(
        name=labels["name"],
        observation=observation,
        detectors=tuple(labels["detectors"]),
        phases=phases,
        wcs=wcs,
        unit=labels["unit"],
        notes=tuple(labels["notes"]),
        cut=tuple(labels["cut"]) if labels.get("cut") else None,
        labels=labels.get("header", {}),
        unbinned=tuple(map(Position.of, labels.get("unbinned", ()))),
        exposures=_exposures(labels, observation.weight.sum(axis=1) / np.diff(phases).sum()),
        calibration=calibration,
        symptoms=_symptoms(labels),
    )


def _observation(labels: dict[str, Any], arrays: Any) -> Observation:
    def by_detector(name: str) -> dict[int, np.ndarray]:
        return {int(key.removeprefix(name)): arrays[key] for key in arrays if key.startswith(name)}

    observation = Observation(
        counts=arrays["counts"].astype(np.int64),
        response=_response(arrays),
        weight=arrays["weight"],
        background=arrays["background"],
        mask=arrays["mask"],
        measured_images=by_detector("measured"),
        steady=tuple(labels["steady"]),
        free_backgrounds=tuple(labels.get("free_backgrounds", ())),
        guide=arrays.get("guide"),
        blurs={int(index): blur for index, blur in labels.get("blurs", {}).items()},
        streak=arrays.get("streak"),
        is_calibrated_on_pulse=labels.get("calibrated_on_pulse", False),
        background_maps=by_detector("map"),
        surroundings={i: Surroundings(*each) for i, each in by_detector("surroundings").items()},
    )
    # The file has the sources on the sky's grid.
    top, left = observation.origin
    sources = tuple(Position(y - top, x - left) for y, x in labels["sources"])
    return replace(observation, sources=sources)


def _exposures(labels: dict[str, Any], live: np.ndarray) -> tuple[Exposure, ...]:
    """Earlier formats have the maps' unit in the image's, and format 3 has the live seconds."""
    if "exposures_stand_for" in labels:
        return tuple(Exposure(*each) for each in labels["exposures_stand_for"])
    unit = str(units.count / (parse_unit(labels["unit"]) or units.count))
    header, exposures = labels.get("header", {}), []
    for number, fraction in enumerate(live.tolist(), 1):
        stated = header.get(f"EXPOS{number}" if len(live) > 1 else "EXPOSURE")
        exposures.append(Exposure(unit, stated / fraction if stated else None))
    return tuple(exposures)


def _symptoms(labels: dict[str, Any]) -> dict[str, Symptom]:
    """Format 2 has each one's words, of which the last sentence is its cure."""
    if "findings" in labels:
        return {each["name"]: Symptom.of_record(each) for each in labels["findings"]}
    parts = {name: text.rpartition(". ") for name, text in labels.get("flags", {}).items()}
    return {name: Symptom(f"{seen}.", Cure(cure)) for name, (seen, _, cure) in parts.items()}


def _response(arrays: Any) -> Response:
    if "matrix" in arrays:
        return DenseResponse(arrays["matrix"])
    centres = arrays["centres"].tolist()
    psfs = [read_psf(arrays, f"psf{index}", centre) for index, centre in enumerate(centres)]
    return convolution_by(psfs, arrays["response_mask"], arrays["exposure"])
