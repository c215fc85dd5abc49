"""CUDA kernels as functions of the host."""

import ctypes
import os
import re
from dataclasses import dataclass
from functools import cache
from typing import Any

from emulated_gpu.building import HERE, prelude_flags, shared_library
from emulated_gpu.card import CACHE, CARD

# The prelude has what a kernel needs of them.
INCLUDES = re.compile(r"#include [<\"]cupy/(complex.cuh|carray.cuh|atomics.cuh|math_constants.h).")


@dataclass(frozen=True)
class Kernel:
    """`request` is what CuPy would have asked of NVRTC: the arguments and the keywords."""

    name: str
    entry: Any
    has_barrier: bool
    request: tuple


# A kernel's handle is its place here. CuPy takes 0 for none.
BUILT = [None]
_compile_for_a_gpu = []


def install():
    # CUB's kernels come compiled for a GPU. Without it, CuPy generates its own reductions.
    os.environ["CUPY_ACCELERATORS"] = ""
    os.environ["CUPY_CACHE_DIR"] = str(CACHE / "nvrtc")
    from cupy.cuda import compiler

    _compile_for_a_gpu.append(compiler._compile_module_with_cache)
    compiler._compile_module_with_cache = _compile


def compile_with_nvrtc(kernel):
    """As CuPy would for a real card. Raises its `CompileException`."""
    arguments, keywords = kernel.request
    _compile_for_a_gpu[0](*arguments, **keywords)


def load(image):
    return int(image) if image.isdigit() else 0


def launch(handle, blocks, threads, arguments):
    kernel = BUILT[handle]
    given = (kernel.entry, arguments, blocks, threads, kernel.has_barrier)
    CARD.submit(kernel.name, _scheduler().launch, *given)


def _compile(source, *arguments, **keywords):
    from cupy.cuda.function import Module

    (name,) = re.findall(r"__global__\s+void\s+(\w+)", source)
    entry = f'extern "C" void entry(void** arguments) {{ call({name}, arguments); }}'
    _scheduler()
    path = shared_library(f"{INCLUDES.sub('', source)}\n{entry}", *prelude_flags())
    function = ctypes.cast(ctypes.CDLL(path).entry, ctypes.c_void_p)
    request = (source, *arguments), keywords
    BUILT.append(Kernel(name, function, "__syncthreads" in source, request))
    module = Module()
    module.load(str(len(BUILT) - 1).encode())
    return module


@cache
def _scheduler():
    library = ctypes.PyDLL(shared_library((HERE / "threads.cpp").read_text()), ctypes.RTLD_GLOBAL)
    library.launch.argtypes = [*[ctypes.c_void_p] * 2, *[ctypes.c_int] * 3]
    return library
