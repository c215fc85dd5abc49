"""How much wider than its PSF a bright source is, by less than a pixel.

Left alone, the difference goes into the nebula, and a smoothing that follows the sky then gives it
room to draw more of the source. Only the source's own image is widened, never the PSF.
"""

from collections.abc import Collection
from functools import partial

from srtsearch.calibration.catalogue import neighbourhoods
from srtsearch.calibration.field import Field
from srtsearch.calibration.neighbourhood import Patch
from srtsearch.calibration.point_images import BareImage, SteadyImage
from srtsearch.calibration.pulse import LightCurve
from srtsearch.calibration.shape_fit import PointImage, fit_shape, significant_values
from srtsearch.calibration.shapes import WIDTH, BlurredPoint
from srtsearch.data.observation import Observation

# Sigmas in pixels: of a usual blur, and of the widest. More could be a nebula that pixels resolve.
USUAL, WIDEST = 0.5, 0.7
# With fewer photons, no blur shows.
PHOTONS = 200
# So slight a blur would hide in the errors that are usually allowed for in each cell.
TOLERANCE = 0.05


def find_blurs(observation: Observation, chosen: Collection[int]) -> dict[int, float]:
    """Return the blur of each chosen source that is bright enough to show one; 0 if it does not."""
    if not chosen:
        return {}
    return {
        index: _blur(observation, index, near.patch, SteadyImage(near, may_hide_knot=True))
        for index, near in neighbourhoods(Field(observation), chosen, TOLERANCE, PHOTONS)
    }


def pulsar_blur(observation: Observation, curve: LightCurve) -> float:
    """Return the first source's blur by its pulsed image, in which no nebula can pass for one."""
    patch = Patch.around(observation.sources[0], observation.core_width)
    return _blur(observation, 0, patch, BareImage.pulsed(observation, curve.rate).through(patch.of))


def _blur(observation: Observation, source: int, patch: Patch, image: PointImage) -> float:
    shapes = BlurredPoint(observation, observation.sources[source], patch, usual_blur=USUAL)
    (variance,) = significant_values(partial(fit_shape, shapes, [image]), [WIDTH])[WIDTH].tolist()
    return round(min(variance**0.5, WIDEST), 2)
