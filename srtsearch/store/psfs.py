"""A PSF among the arrays of a stored file. Its centre is kept beside them."""

from typing import Any

import numpy as np

from srtsearch.instrument.psf import Psf
from srtsearch.instrument.varying import VaryingPsf


def psf_arrays(psf: Psf, name: str) -> dict[str, np.ndarray]:
    if isinstance(psf, VaryingPsf):
        return {name: psf.image, f"{name}_modes": psf.modes, f"{name}_weights": psf.weights}
    return {name: psf.image}


def read_psf(arrays: Any, name: str, centre: list[int]) -> Psf:
    plain = arrays[name], (centre[0], centre[1])
    if f"{name}_modes" in arrays:
        return VaryingPsf(*plain, arrays[f"{name}_modes"], arrays[f"{name}_weights"])
    return Psf(*plain)
