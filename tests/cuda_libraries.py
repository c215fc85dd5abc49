"""Loads each CUDA library that a fit uses, as far as it can go without a driver."""

import cupy
from cuda import pathfinder
from cupy.cuda import cufft
from cupy_backends.cuda.libs import nvrtc

print("CuPy", cupy.__version__, "with cuFFT", cufft.getVersion(), "and NVRTC", nvrtc.getVersion())
for name in ("cudart", "cufft", "cublas", "nvrtc"):
    place = pathfinder.load_nvidia_dynamic_lib(name).abs_path
    assert "site-packages" in place, f"{name} comes from the system, not from the extra: {place}"
    print(name, "loads")
# CuPy compiles every element-wise kernel on first use, against the toolkit's headers.
source = '#include <cuda_fp16.h>\nextern "C" __global__ void nothing() {}'
program = nvrtc.createProgram(source, "nothing.cu", [], [])
nvrtc.compileProgram(program, [f"-I{pathfinder.find_nvidia_header_directory('cudart')}"])
print("NVRTC compiles a kernel of", len(nvrtc.getPTX(program)), "bytes")
