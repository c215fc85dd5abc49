"""The array library that a computation runs on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.fft
import scipy.sparse

from srtsearch.errors import SrtsearchError
from srtsearch.kernels.convolution import CompiledFilter, Filter

# An array of the back end's own type. Host arrays are annotated np.ndarray.
Array: TypeAlias = Any


@dataclass(frozen=True)
class Backend:
    """An array namespace, its SciPy-like FFTs and CSR matrix, and the way back to the host.

    `to_host` is the only place where numerical code may wait for the device.
    """

    name: str
    xp: Any
    fft: Any
    csr: Any
    to_host: Callable[[Array], np.ndarray]

    def scalars(self, *values: Array) -> list[float]:
        """Fetch several reductions in one round trip."""
        stacked = values if self.xp is np else self.to_host(self.xp.stack(values))
        return [float(value) for value in stacked]

    def filter(
        self, before: Array, spectra: Array, grid: tuple[int, ...], after: Array
    ) -> Callable[[Array], Array]:
        """See `Filter`."""
        if self.xp is np:
            return CompiledFilter(before, spectra, grid, after)
        return Filter(before, spectra, grid, after, self.fft)

    def sparse(self, matrix: scipy.sparse.csr_array) -> Any:
        """A host's sparse matrix on the device."""
        parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        return self.csr(tuple(map(self.xp.asarray, parts)), shape=matrix.shape)


CPU = Backend("cpu", np, scipy.fft, scipy.sparse.csr_array, np.asarray)


def gpu_backend(memory_share: float = 1.0) -> Backend:
    """CuPy on the first visible GPU, with its memory pool held to a share of that GPU.

    Its name is the card's.
    """
    try:
        import cupy
        import cupyx.scipy.fft
        import cupyx.scipy.sparse
    except ImportError as error:
        raise SrtsearchError(
            "the GPU needs CuPy: install srtsearch with the extra [cuda12] or [cuda13]"
        ) from error
    try:
        card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"]
    except RuntimeError as error:
        raise SrtsearchError(
            f"CuPy finds no usable GPU ({error}): check the driver, or set compute.device=cpu"
        ) from error
    cupy.get_default_memory_pool().set_limit(fraction=memory_share)
    # A fit uses more FFT plans than the 16 that CuPy keeps by default.
    cupy.fft.config.get_plan_cache().set_size(256)
    return Backend(
        card.decode(), cupy, cupyx.scipy.fft, cupyx.scipy.sparse.csr_matrix, cupy.asnumpy
    )


# Calls a function with a back end, wherever that is.
Runner: TypeAlias = Callable[[Callable[[Backend], Any]], Any]


def here(work: Callable[[Backend], Any]) -> Any:
    return work(CPU)
