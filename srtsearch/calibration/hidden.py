"""The point sources that a mask hides, as over a piled-up core."""

import numpy as np
from scipy import ndimage

from srtsearch.data.observation import Observation
from srtsearch.data.position import Position

# A hole hides a source if it is so many times brighter than the ring around it, and that ring
# so many sigmas brighter than the next.
BRIGHTER, SIGMAS = 1.5, 3.0


def hidden_sources(observation: Observation, counts: np.ndarray) -> tuple[Position, ...]:
    """Return their places, the brightest first. `counts[y, x]` are from before any mask."""
    observed, width = observation.observed, max(observation.core_width, 1.5)
    # Dead lines and single pixels hide no source.
    labels = ndimage.label(ndimage.binary_opening(~observed))[0]
    found = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        spare = int(4 * width) + 1
        box = tuple(slice(max(each.start - spare, 0), each.stop + spare) for each in box)
        hole, seen, good = labels[box] == label, counts[box], observed[box]
        away = ndimage.distance_transform_edt(~hole)
        near, far = good & (away <= width), good & (away > 2 * width) & (away <= 4 * width)
        if not (near.any() and far.any()):
            continue
        level = seen[near].mean()
        noise = np.sqrt((level + 0.1) * (1 / near.sum() + 1 / far.sum()))
        if seen[hole].mean() > BRIGHTER * level and level - seen[far].mean() > SIGMAS * noise:
            excess = (seen - level).clip(min=0) * hole
            corner = np.array((box[0].start, box[1].start))
            y, x = (ndimage.center_of_mass(excess) + corner).round(2).tolist()
            found.append((-excess.sum(), Position(y, x)))
    return tuple(place for _, place in sorted(found))
