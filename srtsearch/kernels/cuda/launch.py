"""Compiling and launching a kernel, and the structures that kernels take by value."""

import struct
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

THREADS = 128
# A thread takes at least so many items, and the sums of all blocks stay few.
ITEMS_PER_THREAD, MOST_BLOCKS = 4, 1024
REAL = {"f": "float", "d": "double"}


def blocks_for(items: int) -> int:
    return min(items // (THREADS * ITEMS_PER_THREAD) + 1, MOST_BLOCKS)


class Kernel:
    """CUDA C++ that follows common.cuh. Python's `int` arrives as `Whole`, `float` as `double`."""

    def __init__(self, text: str, preamble: str = "") -> None:
        self._name = text.split("(")[0].strip()
        self._text = f'{preamble}\nextern "C" __global__ void {text}'
        self._built: dict[str, Any] = {}

    def __call__(self, xp: Any, dtype: np.dtype, items: int, *arguments: Any) -> None:
        """Launch it with `Real` as this type, and with threads for so many items."""
        if dtype.char not in self._built:
            opening = f"typedef {REAL[dtype.char]} Real;\nconstexpr int THREADS = {THREADS};\n"
            self._built[dtype.char] = xp.RawKernel(opening + _common() + self._text, self._name)
        self._built[dtype.char]((blocks_for(items),), (THREADS,), arguments)


def structure(arrays: tuple[Any, ...], numbers: tuple[int, ...] = ()) -> np.ndarray:
    """A C structure of pointers and then ints. The caller keeps the arrays alive."""
    pointers = tuple(0 if each is None else each.data.ptr for each in arrays)
    return by_value(struct.pack(f"{len(pointers)}P{len(numbers)}i0P", *pointers, *numbers))


def by_value(content: bytes) -> np.ndarray:
    """As one opaque item: CuPy would describe a structured type's fields at every launch."""
    return np.frombuffer(content, f"V{len(content)}")


def plain(xp: Any, array: Any, dtype: np.dtype) -> Any:
    """As a kernel reads it. This costs nothing if the array is so already."""
    return xp.asarray(array, dtype=dtype, order="C")


@cache
def _common() -> str:
    return files(__package__).joinpath("common.cuh").read_text()
