"""A band's results as files. docs/outputs.md describes every key."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from srtsearch.analysis.assumptions import Assumptions
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.result import Deconvolution, findings_of
from srtsearch.search.selection import Selection
from srtsearch.solvers.method import Method
from srtsearch.store.arrays import arrays_bytes, read_arrays
from srtsearch.store.atomic import json_bytes
from srtsearch.store.findings import findings_text
from srtsearch.store.images import result_bytes
from srtsearch.verdict.finding import REGION_FILE, Finding


def result_files(
    folder: Path, band: CalibratedBand, result: Deconvolution, method: Method
) -> dict[Path, bytes]:
    analysis = dict(result.analysis)
    if result.uncertainty:
        analysis["uncertainty"] = uncertainty_record(result, result.uncertainty)
    return {
        folder / "result.fits": result_bytes(band, result, method),
        folder / "analysis.json": json_bytes(analysis),
        folder / REGION_FILE: findings_text(band, findings_of(result)).encode(),
    }


def read_findings(folder: Path) -> list[Finding] | None:
    """Return the verdict that analysis.json holds. Before format 3 it held too little of that."""
    try:
        analysis = json.loads((folder / "analysis.json").read_bytes())
        return [Finding.of_record(each) for each in analysis["findings"]]
    except (OSError, ValueError, LookupError, TypeError):
        return None


def selection_record(
    selection: Selection, assumptions: Assumptions, result: Deconvolution
) -> dict[str, Any]:
    curve = selection.curve
    return {
        "rule": selection.rule,
        **selection.pair.named,
        "choices": assumptions.choices,
        **({"variant": assumptions.variant} if assumptions.variant else {}),
        "score": curve.score,
        curve.score: float(curve.mean[curve.choice(selection.rule)]),
        "flags": list(result.flags),
        "warnings": list(result.flags.values()),
        "rules": {rule: pair.named for rule, pair in selection.rules.items()},
        **({"unguided": selection.unguided.named} if any(selection.lattice.coupling) else {}),
        **(_race_record(selection) if selection.dropped else {}),
        "curve": [
            {"mu": mu, curve.score: float(folds.mean()), "folds": folds.tolist()}
            for mu, folds in zip(curve.mu, curve.scores, strict=True)
        ],
    }


def _race_record(selection: Selection) -> dict[str, Any]:
    dropped = [
        {**pair.named, "folds": len(selection.dropped[pair]), selection.lattice.score: estimate}
        for pair, estimate in selection.estimates.items()
    ]
    return {"unraced_rules": selection.unraced_rules, "dropped": dropped}


def uncertainty_bytes(result: Deconvolution, uncertainty: Uncertainty) -> bytes:
    """uncertainty.npz: errors that outlive a rewrite of the results, while the pair stays."""
    parts = {name: each for name, each in vars(uncertainty).items() if each is not None}
    parts["features"] = json.dumps(uncertainty.features)
    return arrays_bytes(key=_key(result), **parts)


def read_uncertainty(path: Path, result: Deconvolution) -> Uncertainty | None:
    """The stored errors, if they are this result's."""
    if not (arrays := read_arrays(path)):
        return None
    fields: dict[str, Any] = {
        name: each if each.ndim else each.item() for name, each in arrays.items()
    }
    fields["features"] = json.loads(fields.get("features", "{}"))
    # Format 1 has no coupling in its key.
    key = [*fields.pop("key"), 0][:4]
    return Uncertainty(**fields) if np.allclose(key, _key(result), 1e-4, 0) else None


def uncertainty_record(result: Deconvolution, uncertainty: Uncertainty) -> dict[str, Any]:
    """For analysis.json. An interval is the value plus and minus one standard error: 68%."""
    sizes, pixel = {}, result.analysis["pixel_arcsec"]
    for (axis, fwhm), error in zip(
        result.analysis["fwhm_pixels"].items(), uncertainty.fwhm_pixels, strict=True
    ):
        known = fwhm is not None and np.isfinite(error)
        sizes[axis] = [fwhm - error, fwhm + error] if known else None
    low, high = (result.fluxes - uncertainty.fluxes).clip(min=0), result.fluxes + uncertainty.fluxes
    return {
        "resamples": uncertainty.resamples,
        "flux_interval": np.stack([low, high], axis=-1).tolist(),
        "fwhm_pixels_interval": sizes,
        "fwhm_arcsec_interval": {
            axis: pixel and ends and [pixel * end for end in ends] for axis, ends in sizes.items()
        },
        "p_value": uncertainty.p_value,
        "nulls": uncertainty.nulls,
    }


def _key(result: Deconvolution) -> list[float]:
    return [result.mu, result.gamma, result.analysis["axis_angle"], result.coupling]
