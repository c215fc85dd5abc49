"""Numba compiles a loop on its first use, and keeps it on disk for later processes."""

import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock

# Sums may be reordered, but infinities and NaNs keep their meaning.
FAST_MATH = ("reassoc", "contract", "nsz")
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": set(FAST_MATH),
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def helper(function: Callable[..., Any]) -> Any:
    """For what only compiled loops call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def compiled(function: Callable[..., Any]) -> Any:
    # Numba files a loop under this name, and would miss a change in a helper's own file.
    function.__qualname__ += f"-{_SOURCES:08x}"
    try:
        loop: Any = numba.njit(cache=True, **OPTIONS)(function)
    except RuntimeError:
        # No folder can be written, so each process compiles its own.
        return numba.njit(**OPTIONS)(function)
    compile_for = loop.compile

    def in_turn(types: Any) -> Any:
        # Workers that save at the same moment could file one precision's code under the other.
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(f"{loop.stats.cache_path}/{function.__name__}.lock"))
            return compile_for(types)

    loop.compile = in_turn
    return loop


@dataclass(frozen=True)
class Twins:
    """Call it with the array namespace first: NumPy's arrays go to the loop, others to its twin.

    That is a plain expression, or launches CUDA kernels where one would take many.
    """

    twin: Callable[..., Any]
    loop: Callable[..., Any]

    def __call__(self, xp: Any, *arguments: Any) -> Any:
        return self.loop(*arguments) if xp is np else self.twin(xp, *arguments)


def twin_of(twin: Callable[..., Any]) -> Callable[[Callable[..., Any]], Twins]:
    return lambda function: Twins(twin, compiled(function))
