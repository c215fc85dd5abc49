"""Opening a sweep that an earlier run has stored."""

import os
from pathlib import Path

from srtsearch.errors import InputError
from srtsearch.inputs.config import SearchConfig
from srtsearch.outputs.folder import BandRecord, Manifest, SweepFolder


def open_sweep(path: str | os.PathLike[str]) -> tuple[SweepFolder, Manifest]:
    path = Path(path).expanduser()
    # The store lies beside the folder, and "." has no parent until it is spelt out.
    folder = SweepFolder(path.resolve() if path.name in ("", "..") else path)
    manifest = folder.manifest()
    if manifest.kind not in ("grid", "bayes"):
        raise InputError(f"{path}: holds no trials, as it was not made by `run`")
    return folder, manifest


def stored_search(record: BandRecord) -> SearchConfig:
    return SearchConfig.model_validate(record.search)
