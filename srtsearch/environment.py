"""Settings and limits of the process as a whole."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

# A threshold for the garbage collector. At its default it takes a quarter of the import time.
RARE_COLLECTIONS = 200_000
CGROUP = Path("/sys/fs/cgroup")


@contextmanager
def variables(values: Mapping[str, str]) -> Iterator[None]:
    """Set the variables for this process and its children, and restore them afterwards."""
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def available_cores() -> int:
    """The cores that this process may use: a batch system's affinity mask, or a container's."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # No limit is written as "max" or -1.
        with suppress(OSError, ValueError):
            quota, period = " ".join((CGROUP / name).read_text() for name in files).split()
            if int(quota) > 0:
                cores = min(cores or 1, int(quota) // int(period))
    return max(cores or 1, 1)
