"""Opening a sweep that an earlier run has stored."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from srtsearch.errors import InputError
from srtsearch.inputs.fields import Data
from srtsearch.inputs.fits_file import read_image
from srtsearch.inputs.recipe import Recipe
from srtsearch.outputs.folder import BandRecord, Manifest, SweepFolder
from srtsearch.search.trial import Pair


def open_sweep(path: str | os.PathLike[str]) -> tuple[SweepFolder, Manifest]:
    path = Path(path).expanduser()
    # The store lies beside the folder, and "." has no parent until it is spelt out.
    folder = SweepFolder(path.resolve() if path.name in ("", "..") else path)
    manifest = folder.manifest()
    if manifest.kind not in ("grid", "bayes"):
        raise InputError(f"{path}: holds no trials, as it was not made by `run`")
    return folder, manifest


def stored_recipe(record: BandRecord) -> Recipe:
    return Recipe.model_validate(record.recipe)


def stored_selection(folder: SweepFolder, band: str) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.selection_path(band).read_bytes()))
    except (OSError, ValueError):
        raise InputError(f"{folder.path}: band {band} has no result yet; finish its run") from None


def stored_pair(folder: SweepFolder, band: str) -> Pair:
    selection = stored_selection(folder, band)
    return Pair(selection["mu"], selection["gamma"])


def stored_nebula(folder: SweepFolder, band: str) -> np.ndarray:
    return read_image(Data(folder.result_path(band))).values
