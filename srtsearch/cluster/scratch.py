"""A temporary folder for Ray and Tune, cleared by the next run if this one is killed."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock

from srtsearch.servers import end_processes

PREFIX = "srt-"
OWNER = "srtsearch.lock"
# Ray puts sockets in the folder, and their paths may have 107 bytes at most.
LONGEST_PARENT = 20


@contextmanager
def scratch_folder() -> Iterator[Path]:
    parent = Path(tempfile.gettempdir())
    if len(bytes(parent)) > LONGEST_PARENT:
        parent = Path("/tmp")
    _clear_abandoned(parent)
    folder = Path(tempfile.mkdtemp(prefix=PREFIX, dir=parent))
    try:
        with FileLock(folder / OWNER):
            # Only now may another run test the lock, and take a free one for a dead owner.
            (folder / "owned").touch()
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{PREFIX}*"):
        # A held lock and another user's folder both raise OSError.
        with suppress(OSError):
            if (folder / "owned").exists() and (folder / OWNER).exists():
                FileLock(folder / OWNER, timeout=0).acquire().lock.release()
                end_processes(_still_using(folder))
                shutil.rmtree(folder)


def _still_using(folder: Path) -> list[psutil.Process]:
    """Ray's agents outlive a killed driver by a minute, with their logs open in its folder."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.name().startswith("ray::") and any(
                Path(file.path).is_relative_to(folder.resolve()) for file in process.open_files()
            ):
                found.append(process)
    return found
