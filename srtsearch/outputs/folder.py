"""A sweep's folder: where its files lie, who may write to it, and its manifest."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from srtsearch.errors import InputError
from srtsearch.outputs.atomic import json_bytes, writing

FORMAT_VERSION = 1
# The files, by stem, that belong to one selection and would mislead beside another.
OF_THE_PAIR = ("systematics", "errors", "score_map", "mosaic", "pulse", "residuals")


class BandRecord(BaseModel):
    """`identity` is what a resumed run must match; `inputs` maps files to their SHA-256.

    Bands can be run apart, so each has the `recipe` of its own latest run.
    """

    identity: dict[str, Any]
    inputs: dict[str, str]
    notes: list[str]
    recipe: dict[str, Any]


class Manifest(BaseModel):
    """The content of sweep.json. `kind` is the search method, or the step that made the folder."""

    format_version: int = FORMAT_VERSION
    id: str
    kind: str
    created: str
    config: dict[str, Any]
    bands: dict[str, BandRecord]
    versions: dict[str, str]

    def to_bytes(self) -> bytes:
        return json_bytes(self.model_dump())


@dataclass(frozen=True)
class SweepFolder:
    path: Path

    @property
    def manifest_path(self) -> Path:
        return self.path / "sweep.json"

    def trials_path(self, band: str) -> Path:
        return self.path / band / "trials.csv"

    def observation_path(self, band: str) -> Path:
        return self.path / band / "observation.npz"

    def selection_path(self, band: str) -> Path:
        return self.path / band / "selection.json"

    def uncertainty_path(self, band: str) -> Path:
        return self.path / band / "uncertainty.npz"

    def result_path(self, band: str) -> Path:
        return self.path / band / "result.fits"

    def manifest(self) -> Manifest:
        path = self.manifest_path
        try:
            content = json.loads(path.read_bytes())
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: written by a newer srtsearch; upgrade to open it")
            manifest = Manifest.model_validate(content)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.path}: not a sweep's folder, as it has no sweep.json"
            ) from None
        except (
            OSError,
            UnicodeError,
            json.JSONDecodeError,
            KeyError,
            TypeError,
            ValidationError,
        ) as error:
            raise InputError(
                f"{path}: damaged; restore it, or sweep under another --name"
            ) from error
        if any(Path(band).name != band or band.startswith(".") for band in manifest.bands):
            raise InputError(f"{path}: names a band outside its folder")
        return manifest

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system frees the lock if this process dies."""
        lock = FileLock(self.path / ".lock", timeout=0)
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(
                    f"{self.path}: another srtsearch is already running in this folder; "
                    "wait for it, or choose another --name"
                ) from None
        try:
            yield
        finally:
            lock.release()
