"""observation.npz: a band as it was swept, so that its folder needs no other file."""

import io
import json
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from srtsearch.calibration.plan import Plan, plan_of
from srtsearch.calibration.pulse import Focus
from srtsearch.calibration.pulsed_psf import PulsedPsf
from srtsearch.errors import InputError
from srtsearch.model.observation import Observation
from srtsearch.model.psf import Psf
from srtsearch.model.response import ConvolutionResponse, DenseResponse, Response
from srtsearch.readers.band import Band

_PLAIN_KEYS = ("focus", "locate", "formulas", "stars", "exposures", "widens", "has_earlier_stars")


def band_bytes(band: Band) -> bytes:
    observation, response = band.observation, band.observation.response
    labels: dict[str, Any] = {
        "name": band.name,
        "detectors": band.detectors,
        "wcs": band.wcs and band.wcs.to_header_string(relax=True),
        "unit": band.unit,
        "notes": band.notes,
        "sources": observation.sources,
        "steady": observation.steady,
        "blurs": observation.blurs,
        "free_backgrounds": observation.free_backgrounds,
        "flags": band.flags,
        "calibration": band.calibration,
        "cut": band.cut,
    }
    arrays = {name: getattr(observation, name) for name in ("weight", "background", "mask")}
    # Compressing the unused bytes would take seconds.
    arrays["counts"] = observation.counts.astype(np.min_scalar_type(observation.counts.max()))
    arrays |= {f"measured{index}": image for index, image in observation.measured_images.items()}
    arrays |= {} if observation.guide is None else {"guide": observation.guide}
    labels |= _plan_labels(plan_of(observation), arrays)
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
            observation = Observation(
                arrays["counts"].astype(np.int64),
                _response(arrays),
                arrays["weight"],
                arrays["background"],
                arrays["mask"],
                tuple((y, x) for y, x in labels["sources"]),
                {
                    int(key.removeprefix("measured")): arrays[key]
                    for key in arrays
                    if key.startswith("measured")
                },
                tuple(labels["steady"]),
                tuple(labels.get("free_backgrounds", ())),
                _plan(labels, arrays),
                arrays.get("guide"),
                {int(index): blur for index, blur in labels.get("blurs", {}).items()},
            )
            phases = arrays["phases"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path}: missing or damaged; delete it and run the sweep again"
        ) from error
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        wcs = labels["wcs"] and WCS(fits.Header.fromstring(labels["wcs"]))
    detectors, notes = tuple(labels["detectors"]), tuple(labels["notes"])
    return Band(
        labels["name"],
        observation,
        detectors,
        phases,
        wcs,
        labels["unit"],
        notes,
        labels.get("flags", {}),
        labels.get("calibration", {}),
        tuple(labels["cut"]) if labels.get("cut") else None,
    )


def _response(arrays: Any) -> Response:
    if "matrix" in arrays:
        return DenseResponse(arrays["matrix"])
    centres = arrays["centres"].tolist()
    psfs = [Psf(arrays[f"psf{index}"], (y, x)) for index, (y, x) in enumerate(centres)]
    return ConvolutionResponse(psfs, arrays["response_mask"], arrays["exposure"])


def _plan_labels(plan: Plan, arrays: dict[str, Any]) -> dict[str, Any]:
    """Its PSFs go into `arrays`."""

    def kept(psf: Psf | None, name: str) -> tuple[str, tuple[int, int]] | None:
        if psf:
            arrays[name] = psf.image
        return (name, psf.centre) if psf else None

    return {
        "pulsed_psfs": {
            index: vars(recipe) | {"template": kept(recipe.template, f"template{index}")}
            for index, recipe in plan.pulsed.items()
        },
        "refine": {index: kept(psf, f"given{index}") for index, psf in plan.refine.items()},
        **{key: getattr(plan, key) for key in _PLAIN_KEYS},
    }


def _plan(labels: dict[str, Any], arrays: Any) -> Plan:
    """Format 1 has the first three keys of a pulsed PSF only. The defaults are what it meant."""

    def psf(kept: list[Any] | None) -> Psf | None:
        return Psf(arrays[kept[0]], (kept[1][0], kept[1][1])) if kept else None

    def focus(keys: dict[str, Any]) -> Focus | None:
        return Focus(*keys["focus"]) if keys.get("focus") else None

    pulsed = {
        int(index): PulsedPsf(
            *(tuple(keys["on"]), tuple(keys["off"]), keys["denoise"]),
            *(focus(keys), keys.get("faint", False), psf(keys.get("template"))),
            extends=keys.get("extends", False),
            offset=tuple(keys.get("offset", (0.0, 0.0))),
        )
        for index, keys in labels["pulsed_psfs"].items()
    }
    refined = {
        index: None
        for index, name in enumerate(labels["detectors"])
        if any(note.startswith(f"detectors.{name}.psf: refined") for note in labels["notes"])
    }
    refine = {int(index): psf(kept) for index, kept in labels.get("refine", refined).items()}
    formulas, exposures = (tuple(labels.get(key, ())) for key in ("formulas", "exposures"))
    locate, stars = labels.get("locate", False), labels.get("stars")
    widens, is_earlier = labels.get("widens", False), labels.get("has_earlier_stars", True)
    return Plan(
        focus(labels), locate, pulsed, refine, formulas, stars, exposures, widens, is_earlier
    )
