"""Which of the files with photons to use, so that no photon counts twice."""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import ndimage

from srtsearch.readers.events.file import PHASE_COLUMNS, EventFile
from srtsearch.readers.events.grid import position_columns
from srtsearch.readers.events.screening import fingerprints
from srtsearch.readers.fits_file import read_image
from srtsearch.readers.products.found import Found
from srtsearch.readers.products.names import SCREENED, UNSCREENED

# Two lists share their photons if so much of the shorter is in the longer.
SHARED = 0.2
# Independent photons would have broken out of the other image in at least so many pixels.
TELLING = 10


def distinct_images(images: Sequence[Found]) -> list[Found]:
    """Each image again, as counts or as left out.

    The parts of a merged image come before it, as each has its own exposure and PSF. Then cubes,
    and the widest band. Of CIAO's two copies, the one that is clipped to its exposure is taken.
    """

    def rank(each: Found) -> tuple:
        assert each.look
        is_flat = len(each.look.shape) < 3
        return each.is_merged, is_flat, not each.energies.is_broad, -each.look.total

    kept, others = list[Found](), []
    clipped = {str(each.data).replace("_thresh", "") for each in images if "_thresh" in each.name}
    for image in sorted(images, key=rank):
        reasons = ((_image_overlap(image, other), other) for other in kept)
        if str(image.data) in clipped:
            others.append(image.left_out("its copy with _thresh in the name has the same photons"))
        elif shared := next(((why, other) for why, other in reasons if why), None):
            others.append(image.left_out(f"it shares photons with {shared[1].data}, {shared[0]}"))
        else:
            kept.append(image)
    return [*kept, *others]


def _image_overlap(image: Found, other: Found) -> str | None:
    if image.is_merged != other.is_merged:
        same_place = (
            image.grid is not None
            and other.grid is not None
            and (np.allclose(image.grid[:2], other.grid[:2], rtol=0, atol=1e-5))
        )
        if same_place and image.energies.overlaps(other.energies):
            return "as the header says that one is merged"
    elif _differ(image, other, list(image.labels)):
        return None
    elif image.labels.keys() & other.labels.keys() & {"OBS_ID", "DATE-OBS"}:
        is_other_cut = image.energies.differs_from(other.energies) or not image.shares_grid(other)
        if is_other_cut and image.energies.overlaps(other.energies):
            return "being of the same observation and energies"
    if image.shares_grid(other):
        smaller, larger = sorted((_summed(image), _summed(other)), key=np.sum)
        if _lies_within(smaller, larger):
            return "as one has no count that the other lacks"
    return None


def _summed(image: Found) -> np.ndarray:
    values = np.nan_to_num(read_image(image.data).values)
    return values.reshape(-1, *values.shape[-2:]).sum(axis=0)


def _lies_within(smaller: np.ndarray, larger: np.ndarray) -> bool:
    """Any faint image fits under a bright one, so a fit only tells where a shift spoils it."""
    if (smaller > larger).any():
        return False
    is_flat = ndimage.maximum_filter(larger, 3) < 10 + 1.2 * ndimage.minimum_filter(larger, 3)
    is_copy = (smaller == larger)[smaller > 0].all()
    return bool(is_copy or (is_flat & (smaller > np.roll(larger, 1, axis=1))).sum() >= TELLING)


def _differ(found: Found, other: Found, keys: Sequence[str]) -> bool:
    both = found.labels.keys() & other.labels.keys() & set(keys)
    return any(found.labels[key] != other.labels[key] for key in both)


def has_phases(events: Found) -> bool:
    return EventFile(events.data).find(*PHASE_COLUMNS) is not None


def distinct_lists(lists: Sequence[Found]) -> list[Found]:
    """Each list again, as events or as left out. Of its versions, the most processed is kept."""
    files = {each: EventFile(each.data) for each in lists}

    def rank(each: Found) -> tuple:
        events, name = files[each], each.name.lower()
        raw, clean = (bool(re.search(words, name)) for words in (UNSCREENED, SCREENED))
        phased = bool(events.find(*PHASE_COLUMNS))
        return each.is_merged, not phased, not events.is_barycentred, raw, not clean, -events.rows

    @cache
    def prints(each: Found) -> list[np.ndarray]:
        return fingerprints(files[each], position_columns(files[each]))

    def share_photons(one: Found, other: Found) -> bool:
        if one.is_merged == other.is_merged and _differ(one, other, ("INSTRUME", "DETNAM")):
            return False
        return any(
            _overlap(*pair) > SHARED for pair in zip(prints(one), prints(other), strict=True)
        )

    kept, others = list[Found](), []
    for events in sorted(lists, key=rank):
        if twin := next((other for other in kept if share_photons(events, other)), None):
            others.append(events.left_out(f"it shares events with {twin.data}"))
        else:
            kept.append(events)
    return [*kept, *others]


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Of two sorted sets of lowest hashes, as far as both reach."""
    if not (first.size and second.size):
        return 0.0
    reach = min(first[-1], second[-1])
    fewer = min((first <= reach).sum(), (second <= reach).sum())
    return np.intersect1d(first, second).size / fewer if fewer >= TELLING else 0.0
