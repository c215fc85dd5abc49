"""The refits and simulations of an `uncertainty` that has not ended yet, one file for each job."""

import hashlib
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srtsearch.store.arrays import arrays_bytes, read_arrays
from srtsearch.store.atomic import write_files
from srtsearch.store.folder import SweepFolder
from srtsearch.version import __version__

PARTS = "uncertainty-parts"


@dataclass(frozen=True)
class Parts:
    """A damaged file counts as a missing one."""

    folder: Path

    @classmethod
    def of(cls, folder: SweepFolder, band: str, variant: str) -> "Parts":
        """Parts of other photons, of another calibration or of another release are not met."""
        digest = hashlib.sha256(folder.observation_path(band, variant).read_bytes()).hexdigest()
        return cls(folder.path / band / PARTS).within(digest, __version__)

    def within(self, *settings: object) -> "Parts":
        """Return the parts that depend on these settings too."""
        return Parts(self.folder / hashlib.sha256(repr(settings).encode()).hexdigest()[:16])

    def get(self, indices: range) -> dict[str, np.ndarray]:
        return read_arrays(self._path(indices))

    def add(self, indices: range, arrays: Mapping[str, np.ndarray]) -> None:
        write_files({self._path(indices): arrays_bytes(**arrays)})

    def _path(self, indices: range) -> Path:
        return self.folder / f"{indices.start}-{indices.stop}.npz"


def discard_parts(folder: SweepFolder, band: str) -> None:
    shutil.rmtree(folder.path / band / PARTS, ignore_errors=True)
