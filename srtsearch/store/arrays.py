"""Named arrays that can be computed again, so that a damaged file counts as a missing one."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np


def arrays_bytes(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Empty unless the file is there and whole."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return dict(arrays)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}
