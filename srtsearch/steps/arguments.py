"""The arguments of a result's plots and profiles, checked and in pixels."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units

from srtsearch import limits as bounds
from srtsearch.analysis.axes import Frame
from srtsearch.analysis.profiles import Bins, default_centre, default_edges
from srtsearch.analysis.result import Deconvolution, brightness_scale
from srtsearch.config.values import Data
from srtsearch.data.coordinates import is_celestial
from srtsearch.errors import InputError
from srtsearch.readers.regions.region import Region
from srtsearch.readers.regions.text import parse_region, read_region
from srtsearch.report.tables import length_unit

# A box is by default as wide as this share of the field.
BOX_WIDTH = 0.1


def bins(
    result: Deconvolution, edges: Any, centre: Any, sector: Any, position_angle: Any, width: Any
) -> Bins:
    frame, is_box = Frame.around(_centre(result, centre), result.wcs), position_angle is not None
    steps = _edges(result, edges, is_box)
    if not is_box:
        if width is not None:
            raise InputError("width: belongs to a box, so give its position_angle too")
        if sector is None:
            return Bins(frame, steps)
        start, stop = _numbers(sector, units.deg, "sector", 2)
        return Bins(frame, steps, (start, stop))
    if sector is not None:
        raise InputError("profile: give a sector or a box's position_angle, not both")
    (angle,) = _numbers(position_angle, units.deg, "position_angle", 1)
    across = BOX_WIDTH * min(result.nebula.shape)
    if width is not None:
        (across,) = _pixels(result, width, "width", 1)
    if across <= 0:
        raise InputError("width: must be above 0")
    return Bins(frame, steps, along=angle, width=across)


def levels(result: Deconvolution, given: Any, physical: bool, key: str) -> np.ndarray:
    """Return levels of brightness in the unit that a plot shows."""
    unit = brightness_scale(result, physical)[1] if physical else units.Unit(result.unit)
    return _numbers(given, unit, key)


def limits(
    result: Deconvolution, given: Sequence[Any], physical: bool
) -> tuple[float | None, float | None]:
    if np.ndim(np.array(given, object)) != 1 or len(given) != 2:
        raise InputError("limits: expected a low and a high one, of which either may be None")
    low, high = (
        None if e is None else float(levels(result, e, physical, "limits")[0]) for e in given
    )
    return low, high


def regions(result: Deconvolution, given: Any) -> Region | None:
    if given is None or given is False:
        return None
    if given is True:
        if not (text := result.analysis["regions_text"]):
            raise InputError("regions: this result has no analysis.regions; give a region file")
        return parse_region(text, "analysis.regions")
    if isinstance(given, str | os.PathLike):
        return read_region(Data(Path(given).expanduser()))
    shapes = given if isinstance(given, list | tuple) else [given]
    if not all(hasattr(each, "serialize") for each in shapes):
        raise InputError("regions: expected True, a region file, or shapes of the regions package")
    return parse_region("\n".join(each.serialize(format="ds9") for each in shapes), "regions")


def _centre(result: Deconvolution, given: Any) -> np.ndarray:
    if given is None:
        return default_centre(result)
    if not hasattr(given, "icrs"):
        return _numbers(given, units.pixel, "centre", 2)[::-1] - 1
    if result.wcs is None or not is_celestial(result.wcs):
        raise InputError("centre: the image has no sky coordinates; give (x, y) in its pixels")
    return _numbers(np.ravel(result.wcs.world_to_pixel(given)), units.pixel, "centre", 2)[::-1]


def _edges(result: Deconvolution, given: Any, is_box: bool) -> np.ndarray:
    usual = default_edges(result.nebula.shape)
    if given is None:
        return np.append(-usual[:0:-1], usual) if is_box else usual
    is_count = isinstance(given, int | np.integer)
    if not 0 < (given if is_count else np.size(given) - 1) <= bounds.PROFILE_BINS:
        raise InputError(f"edges: expected from 1 to {bounds.PROFILE_BINS} bins, or their edges")
    if is_count:
        return np.linspace(-usual[-1] if is_box else 0, usual[-1], given + 1)
    edges = _pixels(result, given, "edges")
    if (np.diff(edges) <= 0).any() or (edges[0] < 0 and not is_box):
        raise InputError("edges: must rise, and those of rings cannot be negative")
    return edges


def _pixels(result: Deconvolution, given: Any, key: str, count: int | None = None) -> np.ndarray:
    if getattr(given, "unit", None) == units.pixel:
        return _numbers(given, units.pixel, key, count)
    unit, pixel = length_unit(result)
    return _numbers(given, unit, key, count) / pixel


def _numbers(given: Any, unit: Any, key: str, count: int | None = None) -> np.ndarray:
    """A plain number is taken to be in the unit."""
    try:
        values = np.ravel(units.Quantity(given, unit).value)
    except (TypeError, ValueError):
        raise InputError(f"{key}: expected numbers, or a quantity in {unit}") from None
    if not np.isfinite(values).all() or len(values) != (count or max(len(values), 1)):
        raise InputError(f"{key}: expected {count or 'some'} finite number(s)")
    return values
