"""CUDA's driver and runtime, as far as CuPy uses them. Device memory is host memory."""

import ctypes
import re

from emulated_gpu import kernels
from emulated_gpu.card import CARD

# As numbered by CUDA: threads in a block, multiprocessors, and the compute capability.
ATTRIBUTES = {1: 1024, 16: 2, 75: 7, 76: 5}
COMPUTE_MODE, EXCLUSIVE_PROCESS = 20, 3
COPIES = {1: "upload", 2: "download"}
DEVICES_UNAVAILABLE, LAUNCH_FAILURE = 46, 719
VERSION = 12090
ALIGNMENT = 512

_libc, _python = ctypes.CDLL(None), ctypes.pythonapi
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = [ctypes.c_size_t, ctypes.c_size_t]
_libc.free.restype, _libc.free.argtypes = None, [ctypes.c_void_p]
_python.PyCapsule_GetName.restype = ctypes.c_char_p
_python.PyCapsule_GetName.argtypes = [ctypes.py_object]
_python.PyCapsule_SetPointer.argtypes = [ctypes.py_object, ctypes.c_void_p]


def install():
    # The runtime binds to the driver as it is imported, so the order matters.
    from cupy_backends.cuda.api import driver

    _redirect(driver, "ctxGetCurrent", lambda: 1)
    _redirect(driver, "moduleLoadData", kernels.load)
    _redirect(driver, "moduleUnload", _nothing)
    _redirect(driver, "moduleGetFunction", lambda module, _: module)
    _redirect(driver, "launchKernel", _launch)

    from cupy_backends.cuda.api import runtime

    answers = {"getDevice": 0, "getDeviceCount": 1, "streamIsCapturing": 0, "eventQuery": 0}
    answers |= {"runtimeGetVersion": VERSION, "driverGetVersion": VERSION}
    answers |= {"eventCreateWithFlags": 1, "getDeviceProperties": {"name": b"emulated"}}
    # A host array is not pinned.
    answers |= {"pointerGetMemoryType": 0}
    for name, answer in answers.items():
        _redirect(runtime, name, lambda *_, answer=answer: answer)
    waits = ("deviceSynchronize", "streamSynchronize", "eventSynchronize")
    for name in ("setDevice", "_ensure_context", "eventRecord", "eventDestroy", *waits):
        _redirect(runtime, name, _nothing)
    _redirect(runtime, "deviceGetAttribute", _attribute)
    _redirect(runtime, "memGetInfo", lambda: (CARD.memory - CARD.taken, CARD.memory))
    for names, function in (
        (("malloc", "hostAlloc"), _allocate),
        (("free", "freeHost"), _libc.free),
        (("memcpy", "memcpyAsync"), _copy),
        (("memset", "memsetAsync"), _fill),
    ):
        for name in names:
            _redirect(runtime, name, function)

    # An exception cannot cross C, so only Python's callers get these.
    def synchronize():
        if CARD.is_broken:
            raise runtime.CUDARuntimeError(LAUNCH_FAILURE)

    def memory():
        if CARD.is_busy:
            raise runtime.CUDARuntimeError(DEVICES_UNAVAILABLE)
        return CARD.memory - CARD.taken, CARD.memory

    runtime.deviceSynchronize, runtime.memGetInfo = synchronize, memory


def _nothing(*_):
    return None


def _attribute(number, _):
    if number == COMPUTE_MODE:
        return EXCLUSIVE_PROCESS if CARD.is_exclusive else 0
    return ATTRIBUTES.get(number, 0)


def _allocate(size, *_):
    address = _libc.aligned_alloc(ALIGNMENT, -(-size // ALIGNMENT) * ALIGNMENT)
    # NaN in either precision, so that reading what was never written shows.
    ctypes.memset(address, 0xFF, min(size, 2**24))
    return address


def _copy(target, source, size, kind, *_):
    CARD.submit(COPIES.get(kind, "copy"), ctypes.memmove, target, source, size)


def _fill(target, byte, size, *_):
    CARD.submit("fill", ctypes.memset, target, byte, size)


def _launch(kernel, *shape_and_arguments):
    blocks, _, _, threads, _, _, _, _, arguments, _ = shape_and_arguments
    kernels.launch(kernel, blocks, threads, arguments)


def _redirect(module, name, function):
    """For Python's callers, and for Cython's, which take a C pointer from the module's table."""
    setattr(module, name, function)
    if (capsule := module.__pyx_capi__.get(name)) is None:
        return
    returned, listed = re.fullmatch(
        r"(.*?)\((.*)\)", _python.PyCapsule_GetName(capsule).decode()
    ).groups()
    # Cython's own arguments come last, where a C function may leave them unread.
    taken = [each for each in listed.split(", ") if each != "void" and "__pyx_" not in each]
    callback = ctypes.PYFUNCTYPE(_c_type(returned), *map(_c_type, taken))(function)
    # CuPy still frees its arrays while the interpreter ends.
    _python.Py_IncRef(ctypes.py_object(callback))
    _python.PyCapsule_SetPointer(capsule, ctypes.cast(callback, ctypes.c_void_p))


def _c_type(declared):
    if "PyObject" in declared:
        return ctypes.py_object
    return ctypes.c_ssize_t if re.search(r"intptr_t|size_t|\*", declared) else ctypes.c_int
