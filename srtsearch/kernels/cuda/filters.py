"""Linear maps between images, which other kernels fill and read with no copy between."""

from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np

from srtsearch.kernels.cuda.launch import Kernel, plain, structure

# As cuFFT numbers its directions.
FORWARD, INVERSE = -1, 1

_FILL = Kernel("""fill_planes(Planes inlet, const Real* images, Whole given) {
    EACH(cell, inlet.count * inlet.area()) inlet.set(cell, images[cell % given]);
}""")
_READ = Kernel("""read_planes(Planes outlet, Real* images) {
    EACH(cell, outlet.count * outlet.area()) images[cell] = outlet.get(cell);
}""")
_MULTIPLY = Kernel("""multiply_waves(Whole area, const Real* waves, Whole given,
        const Real* spectra, Whole planes, Whole is_complex, double scale,
        Real* products, Whole wanted) {
    EACH(i, area) {
        Real re = 0, im = 0;
        for (int plane = 0; plane < planes; plane++) {
            const Real* wave = waves + 2 * (plane % given * area + i);
            const Real* factor = spectra + (1 + is_complex) * (plane * area + i);
            Real turn = is_complex ? factor[1] : 0;
            re += wave[0] * factor[0] - wave[1] * turn;
            im += wave[1] * factor[0] + wave[0] * turn;
            if (wanted < planes && plane + 1 < planes) continue;
            Real* product = products + 2 * (plane % wanted * area + i);
            product[0] = Real(scale) * re;
            product[1] = Real(scale) * im;
            re = im = 0;
        }
    }
}""")


class Stage(Protocol):
    """A kernel writes to the `Planes` of `inlet`, and `run` gives the `Planes` of the result."""

    inlet: np.ndarray

    def run(self) -> np.ndarray: ...


class DeviceFilter:
    """A `CompiledFilter` by cuFFT, which is also a `Stage`."""

    def __init__(
        self, xp: Any, before: Any, spectra: Any, grid: tuple[int, ...], after: Any
    ) -> None:
        self._xp, self._grid, self._dtype = xp, grid, before.dtype
        self._complex = np.result_type(self._dtype, np.complex64)
        self._is_complex = spectra.dtype.kind == "c"
        self._spectra = plain(xp, spectra, self._complex if self._is_complex else self._dtype)
        self._before, self._after = (plain(xp, each, self._dtype) for each in (before, after))
        # Only the corner is ever written, so the padding stays 0.
        self._padded = xp.zeros((len(before), *grid), self._dtype)
        self._result = xp.empty((len(after), *grid), self._dtype)
        self.inlet = structure((self._padded, self._before), before.shape + grid)
        self._outlet = structure((self._result, self._after), after.shape + grid)
        device = self._padded.device.id
        self._forward = _plan(xp, device, len(before), grid, self._dtype)
        self._inverse = _plan(xp, device, len(after), grid, self._complex)

    def run(self) -> np.ndarray:
        xp, (planes, rows, columns) = self._xp, self._spectra.shape
        given, wanted, area = len(self._before), len(self._after), rows * columns
        waves = xp.empty((given, rows, columns), self._complex)
        products = xp.empty((wanted, rows, columns), self._complex)
        self._forward.fft(self._padded, waves, FORWARD)
        factors = (self._spectra, planes, int(self._is_complex), 1 / (rows * self._grid[1]))
        _MULTIPLY(xp, self._dtype, area, area, waves, given, *factors, products, wanted)
        self._inverse.fft(products, self._result, INVERSE)
        return self._outlet

    def __call__(self, images: Any) -> Any:
        xp, dtype = self._xp, self._dtype
        _FILL(xp, dtype, self._before.size, self.inlet, plain(xp, images, dtype), images.size)
        result = xp.empty(self._after.shape, dtype)
        _READ(xp, dtype, result.size, self.run(), result)
        return result


class FunctionStage:
    """Any function of images `[y, x]` or `[c, y, x]` of this shape, as a `Stage`."""

    def __init__(
        self, xp: Any, function: Callable[[Any], Any], shape: tuple[int, ...], dtype: np.dtype
    ) -> None:
        self._xp, self._function, self._given = xp, function, xp.empty(shape, dtype)
        self.inlet = _whole(self._given)

    def run(self) -> np.ndarray:
        self._result = plain(self._xp, self._function(self._given), self._given.dtype)
        return _whole(self._result)


def _whole(images: Any) -> np.ndarray:
    count, height, width = (1, *images.shape)[-3:]
    return structure((images, None), (count, height, width, height, width))


@cache
def _plan(xp: Any, device: int, planes: int, grid: tuple[int, ...], given: np.dtype) -> Any:
    """Called directly, a plan spares the host the checks and copies of `cupy.fft`."""
    from cupyx.scipy.fft import get_fft_plan

    kind = "C2R" if given.kind == "c" else "R2C"
    return get_fft_plan(xp.empty((planes, 2, 2), given), grid, (1, 2), kind)
