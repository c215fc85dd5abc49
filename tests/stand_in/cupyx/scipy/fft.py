import cupy
import scipy.fft


def __getattr__(name):
    function = getattr(scipy.fft, name)
    cupy.launch()
    return function
