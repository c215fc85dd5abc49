"""The files that a band's fit and selection give, ready to be written together."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from srtsearch.analysis.result import Result
from srtsearch.inputs.band import Band
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs.atomic import json_bytes
from srtsearch.outputs.figures import diagnostics
from srtsearch.outputs.figures.curves import cv_curve
from srtsearch.outputs.figures.images import before_and_after
from srtsearch.outputs.figures.score_map import score_map
from srtsearch.outputs.figures.style import figure_bytes
from srtsearch.outputs.result_fits import result_bytes
from srtsearch.outputs.selection_json import selection_record
from srtsearch.outputs.stored_uncertainty import uncertainty_record
from srtsearch.search.selection import Selection
from srtsearch.search.trial import Pair


def fit_files(folder: Path, band: Band, result: Result, recipe: Recipe) -> dict[Path, bytes]:
    analysis = dict(result.analysis)
    if result.uncertainty:
        analysis["uncertainty"] = uncertainty_record(result, result.uncertainty)
    return {
        folder / "result.fits": result_bytes(band, result, recipe),
        folder / "analysis.json": json_bytes(analysis),
        **figure_files(folder, {"image": before_and_after(band, result)}, recipe.analysis.report),
    }


def selection_files(
    folder: Path, selection: Selection, result: Result, recipe: Recipe
) -> dict[Path, bytes]:
    return {
        folder / "selection.json": json_bytes(selection_record(selection, result)),
        **figure_files(
            folder, {"cv_curve": cv_curve(result.band, selection)}, recipe.analysis.report
        ),
    }


def diagnostic_files(
    folder: Path,
    band: Band,
    selection: Selection,
    result: Result,
    mosaic: Mapping[Pair, np.ndarray],
) -> dict[Path, bytes]:
    """The figures that only the report needs."""
    figures = {
        "score_map": score_map(
            selection.lattice, {"": selection.scores}, {selection.rule: selection.pair}
        ),
        "mosaic": diagnostics.mosaic(mosaic, selection.pair),
        "residuals": diagnostics.residuals(band, result),
    }
    if len(result.fluxes):
        figures["pulse"] = diagnostics.pulse_profile(result)
    if result.uncertainty:
        figures["errors"] = diagnostics.error_map(result, result.uncertainty.nebula)
    return figure_files(folder, figures)


def figure_files(
    folder: Path, figures: Mapping[str, Figure], pdf: bool = True
) -> dict[Path, bytes]:
    return {
        folder / f"{name}.{kind}": figure_bytes(figure, kind)
        for name, figure in figures.items()
        for kind in ("png", "pdf")[: 1 + pdf]
    }
