"""The files that a band's fit and selection give, ready to be written together."""

from pathlib import Path

from srtsearch.analysis.result import Result
from srtsearch.inputs.band import Band
from srtsearch.outputs.atomic import json_bytes
from srtsearch.outputs.figures.curves import cv_curve
from srtsearch.outputs.figures.images import before_and_after
from srtsearch.outputs.figures.style import figure_bytes
from srtsearch.outputs.folder import SweepFolder
from srtsearch.outputs.result_fits import result_bytes
from srtsearch.outputs.selection_json import selection_record
from srtsearch.search.selection import Selection


def fit_files(folder: SweepFolder, band: Band, result: Result, solver: str) -> dict[Path, bytes]:
    return {
        folder.result_path(band.name): result_bytes(band, result, solver),
        folder.path / band.name / "image.png": figure_bytes(before_and_after(band, result)),
    }


def selection_files(folder: SweepFolder, selection: Selection, result: Result) -> dict[Path, bytes]:
    band = result.band
    return {
        folder.selection_path(band): json_bytes(selection_record(selection, result)),
        folder.path / band / "cv_curve.png": figure_bytes(cv_curve(band, selection)),
    }
