"""cuFFT and cuBLAS, by SciPy and NumPy."""

import ctypes
import re
import sys
import traceback
from functools import partial
from types import ModuleType

import numpy as np
import scipy.fft

from emulated_gpu.building import cupy_folder, shared_library
from emulated_gpu.card import CARD

# cuFFT's most arguments, and its status for a failure.
ARGUMENTS, FAILED = 12, 5
# By cuFFT's names for a transform, and by CUDA's numbers for a type.
TRANSFORMS = {"R2C": "fF", "C2R": "Ff", "D2Z": "dD", "Z2D": "Dd"}
TYPES = {0: np.float32, 1: np.float64}

_plans = []


class _Constants(ModuleType):
    def __getattr__(self, name):
        if not name.startswith("CUBLAS_"):
            raise AttributeError(f"the emulated cuBLAS has no {name}")
        return 0


def install():
    _install_cufft()
    from cupy_backends.cuda import libs

    # The real module would load NVIDIA's library.
    cublas = libs.cublas = sys.modules[f"{libs.__name__}.cublas"] = _Constants("cublas")
    cublas.create, cublas.destroy = lambda: 1, lambda _: None
    cublas.getVersion = lambda _: 120900
    cublas.gemmEx, cublas.gemmStridedBatchedEx = (
        partial(CARD.submit, "matrix product", each) for each in (_gemm, _strided_gemm)
    )


def _array(address, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def _install_cufft():
    """A library under cuFFT's name, whose every function calls `_cufft`."""
    (binding,) = (cupy_folder() / "cuda").glob("cufft.*.so")
    content = binding.read_bytes().decode("latin-1")
    soname = re.search(r"libcufft\.so\.\d+", content)[0]
    names = [f"a{each}" for each in range(ARGUMENTS)]
    lines = ['extern "C" {', "int (*answer)(const char*, long*);"]
    for name in sorted(set(re.findall(r"(?<=\0)cufft[A-Z]\w+(?=\0)", content))):
        lines.append(f"int {name}(long {', long '.join(names)}) {{")
        lines.append(f'long given[] = {{{", ".join(names)}}}; return answer("{name}", given); }}')
    flags = (f"-Wl,-soname,{soname}", "-Wl,--default-symver")
    library = ctypes.CDLL(shared_library("\n".join([*lines, "}"]), *flags), ctypes.RTLD_GLOBAL)
    ctypes.c_void_p.in_dll(library, "answer").value = ctypes.cast(_cufft, ctypes.c_void_p).value
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(_cufft))


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_long * ARGUMENTS))
def _cufft(name, given):
    name, arguments = name.decode().removeprefix("cufft"), given.contents
    if name.startswith("Exec") and CARD.fails_now():
        return FAILED
    try:
        if name.startswith("Exec"):
            CARD.submit("FFT", _transform, TRANSFORMS[name.removeprefix("Exec")], *arguments[:3])
        elif name == "Create":
            _plans.append(None)
            _array(arguments[0], 1, np.int32)[0] = len(_plans)
        elif name == "MakePlanMany":
            _make_plan(*arguments)
        elif name not in ("SetStream", "SetAutoAllocation", "SetWorkArea", "Destroy"):
            raise NotImplementedError(name)
    except Exception:
        # An exception cannot cross C.
        traceback.print_exc()
        return FAILED
    return 0


def _int(register):
    """A C `int` leaves the upper half of its register undefined."""
    return ctypes.c_int(register).value


def _make_plan(plan, rank, sides, _in, in_step, _ins, _out, out_step, _outs, _type, batch, size):
    assert (_int(rank), _int(in_step), _int(out_step)) == (2, 1, 1)
    _plans[_int(plan) - 1] = (_int(batch), *_array(sides, 2, np.int32).tolist())
    _array(size, 1, np.uint64)[0] = CARD.work_area if _int(plan) == 1 else 0


def _transform(types, plan, source, target):
    real = _plans[_int(plan) - 1]
    half = (*real[:2], real[2] // 2 + 1)
    if types[0].islower():
        _array(target, half, types[1])[:] = scipy.fft.rfft2(_array(source, real, types[0]))
        return
    waves = _array(source, half, types[0])
    _array(target, real, types[1])[:] = scipy.fft.irfft2(waves, real[1:], norm="forward")
    if CARD.has_drift:
        _array(target, real, types[1])[:] *= 1.01
    # cuFFT uses this input as its scratch space.
    waves[:] = np.nan


def _matrix(address, shape, is_transposed, pitch, dtype):
    """cuBLAS stores columns, `pitch` apart."""
    rows, columns = shape[::-1] if is_transposed else shape
    assert pitch >= rows, "cuBLAS would refuse this leading dimension"
    flat = _array(address, pitch * (columns - 1) + rows, dtype)
    matrix = np.lib.stride_tricks.as_strided(
        flat, (rows, columns), flat.itemsize * np.array([1, pitch])
    )
    return matrix.T if is_transposed else matrix


def _gemm(handle, flip_a, flip_b, m, n, k, alpha, a, _a, pitch_a, b, _b, pitch_b, beta, *result):
    first, second = (a, _a, pitch_a, 0), (b, _b, pitch_b, 0)
    _strided_gemm(handle, flip_a, flip_b, m, n, k, alpha, *first, *second, beta, *result[:3], 0, 1)


def _strided_gemm(_, flip_a, flip_b, m, n, k, _alpha, *rest):
    """Each operand is its address, its type, its pitch, and the step to the next of the batch."""
    operands, batch = (rest[:4], rest[4:8], rest[9:13]), rest[13]
    shapes, flips = ((m, k), (k, n), (m, n)), (flip_a, flip_b, False)
    for index in range(batch):
        a, b, c = (
            _matrix(at + index * step * TYPES[kind]().itemsize, shape, flip, pitch, TYPES[kind])
            for (at, kind, pitch, step), shape, flip in zip(operands, shapes, flips, strict=True)
        )
        c[:] = a @ b
