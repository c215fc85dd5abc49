"""`ui`: browse an output folder's runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from srtsearch.steps.common import PathLike
from srtsearch.tracking.ui import serve_ui


@contextmanager
def ui(out: PathLike = "runs", *, port: int | None = None) -> Iterator[str]:
    """Serve MLflow's UI on loopback for the length of a `with` block, and yield its link.

    By default it takes the first free port from 5000.
    """
    with serve_ui(Path(out).expanduser(), port) as link:
        yield link
