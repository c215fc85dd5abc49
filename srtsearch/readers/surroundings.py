"""The counts that an image or an event list has beyond the field."""

import numpy as np
from scipy import ndimage

from srtsearch.config.detectors import Detector
from srtsearch.config.values import Data
from srtsearch.data.surroundings import Cells, Surroundings
from srtsearch.readers.dithering import thinly_exposed
from srtsearch.readers.fits_file import Image
from srtsearch.readers.grid import mapping
from srtsearch.readers.images.map_files import MapReader
from srtsearch.readers.images.maps import OwnMaps
from srtsearch.readers.pointing import Pointing
from srtsearch.readers.regions.text import is_region, read_region


def read_surroundings(
    detector: Detector, pointing: Pointing, maps: OwnMaps, on_grid: Image, reader: MapReader
) -> Surroundings:
    """Return all that the masks leave. `on_grid` is the detector's image on the band's grid."""
    cells = Cells(pointing.placement.shape)
    if pointing.around is None:
        counts, area, exposure = _of_an_image(pointing, maps, cells)
    else:
        counts, (area, exposure) = pointing.around, _of_events(detector, reader, cells)
    if not isinstance(detector.exposure, Data):
        middle = np.divide(cells.field_shape, 2)
        area = area * ~thinly_exposed(on_grid, middle, cells.centres)
    within = np.zeros(cells.shape, bool)
    within[cells.field] = True
    # The mean over a field that has no whole cell is that of nothing, and leaves no surroundings.
    usual = (exposure * area)[within].sum() / (area[within].sum() or 1)
    area = area * (~within & (exposure > 0) & (usual > 0))
    return Surroundings(counts, area, exposure / (usual or 1))


def _of_an_image(
    pointing: Pointing, maps: OwnMaps, cells: Cells
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    placement = pointing.placement
    box = placement.within(int((cells.reach + cells.step) * placement.step), maps.good.shape)
    good, places = maps.good[box], placement.places(box)
    counts, pixels, exposure = (
        cells.summed(*places, np.where(good, each, 0.0))
        for each in (pointing.native.values[:, *box].sum(axis=0), 1.0, maps.exposure[box])
    )
    return counts, pixels / placement.step**2, exposure / pixels.clip(min=1)


def _of_events(
    detector: Detector, reader: MapReader, cells: Cells
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's area and exposure, by the masks and the map at its middle."""
    field, centres = reader.counts, cells.centres

    def sampled(image: Image) -> np.ndarray:
        places = mapping(field, image)(centres)
        return np.nan_to_num(ndimage.map_coordinates(image.values, places, order=1))

    area = np.full(cells.shape, cells.step**2.0)
    for mask in detector.masks:
        if isinstance(mask, Data) and is_region(mask):
            area *= read_region(mask, may_be_empty=True).contains(field, centres)
        elif isinstance(mask, Data):
            area *= sampled(reader.mask(mask)) > 0.99
    if isinstance(detector.exposure, Data):
        return area, sampled(reader.exposure(detector.exposure))
    return area, np.ones(cells.shape)
