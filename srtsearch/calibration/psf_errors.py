"""How a PSF may be wrong, in its core and its wings, and by how much."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srtsearch.data.observation import Observation
from srtsearch.instrument.psf import Numbers, Psf
from srtsearch.instrument.response import ConvolutionResponse
from srtsearch.instrument.varying import VaryingPsf

# In cores: the radius of a King profile that has that core, and where its wings begin.
KING_RADIUS, WINGS_FROM = 1.8, 5.0
# The modes of `error_modes`, by what they change.
MODES = 10
OF_WIDTH, OF_WINGS, OF_FLANK = (0,), (1, 2), (3,)
OF_CORE = (*OF_WIDTH, 6, 7)
OF_SIDES = (4, 5, 8, 9)


class PsfError(NamedTuple):
    """How far a kind of PSF is trusted.

    Attributes:
        usual: The standard error of its width, as a share.
        gross: The same when something is amiss.
        odds: The odds that something is amiss.
    """

    usual: float
    gross: float
    odds: float


OF_A_FILE, OF_A_FORMULA = PsfError(0.03, 0.2, 0.1), PsfError(0.12, 0.35, 0.3)


def error_modes(shape: Numbers, centre: Numbers, core: float) -> np.ndarray:
    """Return what each kind of error adds to a PSF's logarithm, `[k, y, x]`, at an amount of 1.

    The first widens it, and the second strengthens its wings. None changes its sum by much.
    """
    y, x = (np.indices(tuple(shape)) - np.reshape(centre, (2, 1, 1))) / (KING_RADIUS * core)
    squared, angle = y * y + x * x, np.arctan2(y, x)
    # From 0 in the middle to 1 outside of the core, and outside of the wings' beginning.
    outer, far = (squared / (squared + each**2) for each in (1, WINGS_FROM / KING_RADIUS))
    flank = 4 * outer * (1 - outer)
    modes = [4 * outer, 3 * far, -2 * np.log1p(-far), flank]
    for turns, radial in ((1, flank * outer), (2, 1.5 * outer), (3, flank * outer)):
        modes += [radial * np.cos(turns * angle), radial * np.sin(turns * angle)]
    weights = (1 + squared) ** -2.0
    means = np.tensordot(modes, weights, 2) / weights.sum()
    return np.array(modes) - means[:, None, None]


def with_errors(observation: Observation, amounts: Numbers) -> Observation:
    """Return the observation with every PSF changed by these amounts of the first few modes."""
    assert isinstance(observation.response, ConvolutionResponse)

    def factor(shape: Numbers, centre: Numbers) -> np.ndarray:
        modes = error_modes(shape, centre, observation.core_width)[: len(amounts)]
        # Far out, a mode is no more than a guess.
        return np.exp(np.tensordot(amounts, modes, 1).clip(-3, 3))

    def changed(psf: Psf) -> Psf:
        gain = factor(psf.image.shape, psf.centre)
        gain *= psf.image.sum() / (gain * psf.image).sum()
        if isinstance(psf, VaryingPsf):
            return VaryingPsf.of(psf.modes * gain, psf.centre, psf.weights)
        return Psf(psf.image * gain, psf.centre)

    measured = {
        index: image * factor(image.shape, observation.sources[0])
        for index, image in observation.measured_images.items()
    }
    psfs = dict(enumerate(map(changed, observation.response.psfs)))
    return replace(observation.with_psfs(psfs), measured_images=measured)
