"""The array library that a computation runs on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from srtsearch.errors import SrtsearchError
from srtsearch.kernels.convolution import CompiledFilter
from srtsearch.kernels.cuda.filters import DeviceFilter
from srtsearch.kernels.cuda.scalars import gathered
from srtsearch.kernels.cuda.sparse import DeviceSparse

# An array of the back end's own type. Host arrays are annotated np.ndarray.
Array: TypeAlias = Any


@dataclass(frozen=True)
class Backend:
    """An array namespace, and the way back to the host, which waits for the device."""

    name: str
    xp: Any
    to_host: Callable[[Array], np.ndarray]

    @property
    def is_gpu(self) -> bool:
        return self.xp is not np

    def is_sound(self) -> bool:
        """After a failed launch, CUDA answers every call with that error until the process ends."""
        if self.is_gpu:
            try:
                self.xp.cuda.runtime.deviceSynchronize()
            except RuntimeError:
                return False
        return True

    def scalars(self, *values: Array) -> list[float]:
        """Fetch several reductions in one round trip."""
        return gathered(self.xp, values) if self.is_gpu else [float(value) for value in values]

    def filter(self, before: Array, spectra: Array, grid: tuple[int, ...], after: Array) -> Any:
        """See `CompiledFilter`."""
        if self.is_gpu:
            return DeviceFilter(self.xp, before, spectra, grid, after)
        return CompiledFilter(before, spectra, grid, after)

    def sparse(self, matrix: scipy.sparse.csr_array) -> Any:
        """A host's sparse matrix on the device."""
        if self.is_gpu:
            return DeviceSparse.of(self.xp, matrix)
        parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        return scipy.sparse.csr_array(parts, matrix.shape)

    def refilled(self, matrix: Any, values: Array) -> Any:
        """A sparse matrix with other values in the same places."""
        if self.is_gpu:
            return matrix.refilled(values)
        return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


CPU = Backend("cpu", np, np.asarray)
# The limit that each GPU's pool had before any was set here. It is 0 for none.
_USERS_LIMITS: dict[int, int] = {}


def gpu_backend(memory_share: float = 1.0) -> Backend:
    """CuPy on the first visible GPU, with its memory pool held to a share of that GPU.

    A lower CUPY_GPU_MEMORY_LIMIT stays. The back end's name is the card's.
    """
    try:
        import cupy
    except ImportError as error:
        raise SrtsearchError(
            "the GPU needs CuPy: install srtsearch with the extra [cuda12] or [cuda13]"
        ) from error
    runtime, pool = cupy.cuda.runtime, cupy.get_default_memory_pool()
    try:
        card = runtime.getDeviceProperties(runtime.getDevice())["name"]
        # This is the first call that needs a context, which a busy card refuses.
        limit = int(memory_share * runtime.memGetInfo()[1])
        users = _USERS_LIMITS.setdefault(runtime.getDevice(), pool.get_limit())
        pool.set_limit(size=min(limit, users or limit))
    except RuntimeError as error:
        raise SrtsearchError(
            f"CuPy finds no usable GPU ({error}): check the driver, or set compute.device=cpu"
        ) from error
    return Backend(card.decode(), cupy, cupy.asnumpy)


# Calls a function with a back end, wherever that is.
Runner: TypeAlias = Callable[[Callable[[Backend], Any]], Any]


def here(work: Callable[[Backend], Any]) -> Any:
    return work(CPU)
