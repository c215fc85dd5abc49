"""A band's results as files. docs/outputs.md describes every key."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from srtsearch.analysis.assumptions import Assumptions
from srtsearch.analysis.axes import Frame
from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.measurements import projections
from srtsearch.analysis.profiles import default_centre
from srtsearch.analysis.ranges import OtherSkies
from srtsearch.analysis.resampling import Uncertainty
from srtsearch.analysis.result import Deconvolution, findings_of
from srtsearch.search.selection import Selection
from srtsearch.solvers.method import Method
from srtsearch.store.arrays import arrays_bytes, read_arrays
from srtsearch.store.atomic import json_bytes
from srtsearch.store.findings import findings_text
from srtsearch.store.images import result_bytes
from srtsearch.verdict.finding import REGION_FILE, Finding

SKIES_FILE = "skies.npz"
# The parts of an `Uncertainty` that are kept as JSON.
MAPPINGS = ("features", "outcomes")


def result_files(
    folder: Path, band: CalibratedBand, result: Deconvolution, method: Method
) -> dict[Path, bytes]:
    assert result.other_skies
    return {
        folder / SKIES_FILE: _skies_bytes(result.other_skies),
        folder / "result.fits": result_bytes(band, result, method),
        folder / "analysis.json": json_bytes(result.analysis),
        folder / REGION_FILE: findings_text(band, findings_of(result)).encode(),
    }


def read_analysis(folder: Path) -> dict[str, Any]:
    """Return the content of a band's analysis.json; nothing unless that is there and whole."""
    try:
        return dict(json.loads((folder / "analysis.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def read_findings(folder: Path) -> list[Finding] | None:
    """Return the verdict that analysis.json holds. Before format 3 it held too little of that."""
    try:
        return [Finding.of_record(each) for each in read_analysis(folder)["findings"]]
    except (ValueError, LookupError, TypeError):
        return None


def _skies_bytes(skies: OtherSkies) -> bytes:
    changes = {f"changes{number}": each for number, each in enumerate(skies.changes.values())}
    causes = json.dumps(list(skies.changes))
    return arrays_bytes(refits=skies.refits, sources=skies.source_refits, causes=causes, **changes)


def read_other_skies(folder: Path) -> OtherSkies | None:
    """Return None for a result of an earlier format."""
    if not (arrays := read_arrays(folder / SKIES_FILE)):
        return None
    causes = json.loads(str(arrays["causes"]))
    changes = {cause: arrays[f"changes{number}"] for number, cause in enumerate(causes)}
    return OtherSkies(arrays["refits"], arrays["sources"], changes)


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
    parts |= {name: json.dumps(parts[name]) for name in MAPPINGS}
    return arrays_bytes(key=_key(result), **parts)


def read_uncertainty(path: Path, result: Deconvolution) -> Uncertainty | None:
    """The stored errors, if they are this result's."""
    if not (arrays := read_arrays(path)):
        return None
    fields: dict[str, Any] = {
        name: each if each.ndim else each.item() for name, each in arrays.items()
    }
    fields |= {name: json.loads(fields.get(name, "{}")) for name in MAPPINGS}
    # Format 1 has no coupling in its key.
    mu, gamma, angle, coupling = [*fields.pop("key"), 0][:4]
    if not np.allclose([mu, gamma, coupling], [result.mu, result.gamma, result.coupling], 1e-4, 0):
        return None
    errors = Uncertainty(**fields)
    if np.isclose(angle, result.analysis["axis_angle"], 1e-4, 0):
        return errors
    if errors.draws is None:
        return None
    return replace(errors, fwhm_pixels=_size_errors(result, errors.draws))


def axis_of_errors(path: Path) -> float | None:
    """Return the axis of errors that lack their draws, and so hold along no other."""
    arrays = read_arrays(path)
    return float(arrays["key"][2]) if arrays and "draws" not in arrays else None


def _size_errors(result: Deconvolution, draws: np.ndarray) -> np.ndarray:
    frame, angle = Frame.around(default_centre(result), result.wcs), result.analysis["axis_angle"]
    axes = (projections(np.where(result.in_field, each, np.nan), frame, angle) for each in draws)
    sizes = [[axis.fwhm for axis in each.values()] for each in axes]
    return np.asarray(np.array(sizes, float).std(axis=0, ddof=1))


def _key(result: Deconvolution) -> list[float]:
    return [result.mu, result.gamma, result.analysis["axis_angle"], result.coupling]
