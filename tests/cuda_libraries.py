"""Loads each CUDA library that a fit uses, as far as it can go without a driver."""

import cupy
from cupy.cuda import cufft
from cupy_backends.cuda.libs import cublas, nvrtc

print("CuPy", cupy.__version__, "cuFFT", cufft.getVersion(), "NVRTC", nvrtc.getVersion())
print("cuBLAS", cublas.__name__)
# CuPy compiles every element-wise kernel on first use, against the toolkit's headers.
headers = cupy._environment._get_include_dir_from_conda_or_wheel(*nvrtc.getVersion())
source = '#include <cuda_fp16.h>\nextern "C" __global__ void nothing() {}'
program = nvrtc.createProgram(source, "nothing.cu", [], [])
nvrtc.compileProgram(program, [f"-I{folder}" for folder in headers])
print("NVRTC compiles a kernel of", len(nvrtc.getPTX(program)), "bytes")
