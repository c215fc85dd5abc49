"""Settings and limits of the process as a whole."""

import ctypes
import gc
import os
import resource
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

# A threshold for the garbage collector. At its default it takes a quarter of the import time.
RARE_COLLECTIONS = 200_000
CGROUP = Path("/sys/fs/cgroup")
_has_one_core = False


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


@contextmanager
def importing() -> Iterator[None]:
    """The libraries' objects are here to stay, so no collection needs to visit them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def release_memory() -> None:
    """Hand back what has been freed. Glibc would keep each thread's peak."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def keep_to_one_core() -> None:
    """Make `available_cores` leave the others to the node's other workers."""
    global _has_one_core
    _has_one_core = True


def available_cores() -> int:
    """The cores that this process may use: a batch system's affinity mask, or a container's."""
    if _has_one_core:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # No limit is written as "max" or -1.
        with suppress(OSError, ValueError):
            quota, period = " ".join((CGROUP / name).read_text() for name in files).split()
            if int(quota) > 0:
                cores = min(cores or 1, int(quota) // int(period))
    return max(cores or 1, 1)


def available_memory() -> int:
    """The bytes that this process may still take, under a container's or a shell's limit too."""
    room = [psutil.virtual_memory().available]
    if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        room.append(limit - psutil.Process().memory_info().vms)
    with suppress(OSError):
        # A batch job's limit may be set on any group above its own.
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, name = line.split(":", 2)
            own = CGROUP / kind / name.lstrip("/")
            for folder in (own, *own.parents) if kind in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    cap = (folder / ("memory.limit_in_bytes" if kind else "memory.max")).read_text()
                    room.append(int(cap) - psutil.Process().memory_info().rss)
    return max(min(room), 0)
