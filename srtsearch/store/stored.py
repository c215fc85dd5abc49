"""A band's result, read back from its files."""

import warnings
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from srtsearch.analysis.result import Deconvolution, RuleChoice
from srtsearch.data.observation import with_gaps
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image
from srtsearch.readers.labels import is_label
from srtsearch.store.results import read_analysis, read_other_skies, read_uncertainty
from srtsearch.verdict.quality import quality

NO_VERDICT: dict[str, Any] = {
    "status": None,
    "summary": "The release that made this result gave no verdict.",
    "next": "`srtsearch select` adds one.",
    "remarks": [],
}
# What the analysis.json of earlier formats may lack.
DEFAULTS: dict[str, Any] = {
    "verdict": NO_VERDICT,
    **{key: [] for key in ("findings", "regions", "alternatives")},
    **dict.fromkeys(("resolution_pixels", "resolution_arcsec", "shape", "upper_limit")),
}


def read_result(folder: Path, selection: dict[str, Any]) -> Deconvolution:
    """`selection` is the content of selection.json, and is empty for a single fit.

    A result of an earlier format lacks `observed`, `other_skies` and the physical fluxes.
    """
    try:
        with (
            warnings.catch_warnings(action="error"),
            (folder / "result.fits").open("rb") as file,
            fits.open(file, memmap=False) as hdus,
        ):
            result = _result(folder, hdus, selection)
    except (OSError, ValueError, LookupError, TypeError, Warning) as error:
        raise InputError(
            f"{folder}: its result.fits or analysis.json is damaged; `srtsearch select` on a "
            "sweep writes them again"
        ) from error
    if "uncertainty" not in result.analysis:
        return result
    return replace(result, uncertainty=read_uncertainty(folder / "uncertainty.npz", result))


def read_sky(folder: Path) -> np.ndarray:
    """Return the deconvolved nebula with its margin."""
    with (folder / "result.fits").open("rb") as file, fits.open(file, memmap=False) as hdus:
        return np.array(hdus["SKY"].data, float)


def _result(folder: Path, hdus: fits.HDUList, selection: dict[str, Any]) -> Deconvolution:
    def image(name: str) -> np.ndarray:
        return np.array(hdus[name].data, float)

    header, table, analysis = hdus[0].header, hdus["FLUX"].data, read_analysis(folder)
    nebula, model = image("PRIMARY"), image("MODEL")
    phases = np.array([table["PHASE_LO"], table["PHASE_HI"]], float).T
    fluxes = np.reshape([each["flux"] for each in analysis["pulse"]], (-1, len(phases)))
    analysis |= {key: deepcopy(value) for key, value in DEFAULTS.items() if key not in analysis}
    if "sources" not in analysis:
        analysis["sources"] = _sources(header, fluxes, phases)
    observed = np.isfinite(model).any(axis=(0, 1))
    # A single fit has no selection. Its gravest finding of each name speaks for that name.
    flags = dict(zip(selection.get("flags", ()), selection.get("warnings", ()), strict=True))
    for finding in analysis["findings"]:
        flags.setdefault(finding["name"], finding["message"])
    rules = selection.get("rules", {})
    return Deconvolution(
        band=folder.name,
        mu=selection.get("mu", header["MU"]),
        gamma=selection.get("gamma", header["GAMMA"]),
        coupling=header.get("COUPLING", 0.0),
        cost=header["COST"],
        converged=header["CONVERGD"],
        nebula=nebula,
        sky=image("SKY"),
        efficiency=image("EFFICIENCY"),
        flux=np.array(table["FLUX"], float),
        fluxes=fluxes,
        pulsed_flux=np.array(table["PULSED"], float),
        phases=phases,
        total=image("TOTAL"),
        model=model,
        residual=image("RESIDUAL"),
        wcs=Image(nebula, header, str(folder)).wcs,
        unit=header.get("BUNIT", ""),
        analysis=analysis,
        rule=selection.get("rule"),
        rules={rule: RuleChoice(pair["mu"], pair["gamma"]) for rule, pair in rules.items()},
        unraced_rules=tuple(selection.get("unraced_rules", ())),
        flags=flags,
        path=folder / "result.fits",
        observed=image("OBSERVED") if "OBSERVED" in hdus else np.zeros(0),
        in_field=with_gaps(observed),
        quality=np.array(hdus["QUALITY"].data) if "QUALITY" in hdus else quality(observed, ()),
        labels={key: header[key] for key in header if is_label(key)},
        other_skies=read_other_skies(folder),
    )


def _sources(header: fits.Header, fluxes: np.ndarray, phases: np.ndarray) -> list[dict[str, Any]]:
    """Format 1 has their places in the header only."""
    sources = []
    for number, flux in enumerate(fluxes, 1):
        suffix = f"_{number}" if number > 1 else ""
        place = {"x": header[f"SRC_X{suffix}"], "y": header[f"SRC_Y{suffix}"]}
        mean = float(np.average(flux, weights=np.diff(phases)[:, 0]))
        sources.append(place | {"flux": mean, "pulsed": bool(np.ptp(flux))})
    return sources
