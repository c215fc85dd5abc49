"""The real CuPy on a CPU. `install()` must come before CuPy's import, and lasts for the process.

CuPy itself runs unchanged, with its memory pool, its FFT plans and the kernels that it generates.
Those are built by g++; the driver, cuFFT and cuBLAS are imitated. So this says nothing of NVIDIA's
libraries, of threads that really run at once, or of a device's speed.
"""

import shutil
import sys
from importlib.util import find_spec

from emulated_gpu import driver, kernels, libraries
from emulated_gpu.card import CARD

__all__ = ["CARD", "install", "is_possible", "kernels"]


def is_possible():
    return bool(sys.platform == "linux" and shutil.which("g++") and find_spec("cupy"))


def install():
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy has been imported already, and is bound to the real driver")
    driver.install()
    libraries.install()
    kernels.install()
