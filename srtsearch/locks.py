"""File locks that nobody waits for without end."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from srtsearch.errors import InputError


@contextmanager
def held(lock: Path, seconds: float, trouble: str | None = None) -> Iterator[None]:
    """Raises `InputError` if it stays taken. The system frees the lock of a process that dies.

    But on a file system without `flock` the lock is a plain file, which such a process leaves.
    """
    taken = FileLock(lock, timeout=seconds)
    try:
        taken.acquire()
    except Timeout:
        trouble = trouble or f"another srtsearch has held a lock for over {seconds:g} s"
        raise InputError(f"{trouble}. If none is running, delete {lock.absolute()}") from None
    try:
        yield
    finally:
        taken.release()
