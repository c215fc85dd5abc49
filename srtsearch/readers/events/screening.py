"""What an event list does not say of itself: its repeated rows, and where it was cut."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from scipy import ndimage

from srtsearch.errors import InputError
from srtsearch.instrument.outline import convex_hull
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.fits_file import Image, header_word
from srtsearch.readers.regions.text import parse_region

SAMPLE = 50_000
# An edge needs this many events in its outer band, and this share of the next band's density.
EDGE_EVENTS, EDGE_CONTRAST = 20, 0.4


class Repeats:
    """Watches a bounded sample of rows for copies, as a list that was merged with itself has."""

    def __init__(self, events: EventFile, position: Sequence[str]) -> None:
        energy = events.find("PI", "ENERGY", "PHA")
        self.columns = ["TIME", *position, *filter(None, [energy])] if events.find("TIME") else []
        self._one_in, self._sample = (
            np.uint64(events.rows // SAMPLE + 1),
            np.zeros((2, 0), np.uint64),
        )

    def note(self, block: Mapping[str, np.ndarray]) -> None:
        if self.columns:
            # Chosen by time, so that a row comes with its copies and with its frame.
            times = _hashed([block["TIME"]])
            chosen = np.flatnonzero(times % self._one_in == 0)[:SAMPLE]
            rest = _hashed([block[name][chosen] for name in self.columns[1:]])
            self._sample = np.hstack([self._sample, [times[chosen], rest]])[:, : 4 * SAMPLE]

    @property
    def found(self) -> bool:
        """Whether far more rows agree than coarse times and positions would by chance."""
        times, rest = self._sample
        both, same_time, same_rest = (_pairs(each) for each in (times ^ rest, times, rest))
        by_chance = same_time * same_rest / max(len(times) * (len(times) - 1) / 2, 1)
        return both > 3 + 5 * by_chance

    def originals(self, events: EventFile) -> np.ndarray:
        """True for each row that is not a copy of an earlier one."""
        keys = [
            _hashed([block[name] for name in self.columns]) for block in events.blocks(self.columns)
        ]
        first = np.zeros(events.rows, bool)
        first[np.unique(np.concatenate(keys), return_index=True)[1]] = True
        return first


def _hashed(columns: Sequence[np.ndarray]) -> np.ndarray:
    result = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        result ^= np.ascontiguousarray(column).view(np.uint64)
        for _ in range(2):
            result ^= result >> np.uint64(31)
            result *= np.uint64(0x9E3779B97F4A7C15)
    return result ^ (result >> np.uint64(29))


def fingerprints(events: EventFile, position: Sequence[str]) -> list[np.ndarray]:
    """The lowest hashes of the photons: by time, which outlasts a reprojection, and by the step
    from one place to the next, which outlasts barycentring."""
    energy = events.find("PI", "ENERGY", "PHA")
    timed = ["TIME", energy or position[0]] if events.find("TIME") else []
    by_time = by_step = np.zeros(0, np.uint64)
    for block in events.blocks(list(dict.fromkeys([*timed, *position]))):
        if timed:
            by_time = np.union1d(by_time, _hashed([block[name] for name in timed]))[:SAMPLE]
        # Four in a row, since two whole-number places follow one another by chance too.
        runs = [block[name][lag : lag - 4] for name in position for lag in range(4)]
        by_step = np.union1d(by_step, _hashed(runs))[:SAMPLE]
    return [by_time, by_step]


def _pairs(keys: np.ndarray) -> float:
    counts = np.unique(keys, return_counts=True)[1]
    return float((counts * (counts - 1) / 2).sum())


def observed_part(
    events: EventFile, image: Image, on_its_pixels: bool, notes: list[str]
) -> np.ndarray:
    """The pixels that lie wholly within the list's edge, from an image of all its events.

    `on_its_pixels` says that no pixel can straddle that edge.
    """
    inside, origin = _stated_part(events, image, on_its_pixels), "its region"
    if inside is None:
        inside, origin = _within_sharp_edge(image.values), "where its events end"
        if not on_its_pixels:
            inside = ndimage.binary_erosion(inside, border_value=1)
    if not inside.all():
        notes.append(
            f"{events.name}: masked {(~inside).sum()} pixels beyond its edge, from {origin}"
        )
    return inside


def _stated_part(events: EventFile, image: Image, on_its_pixels: bool) -> np.ndarray | None:
    lines = list(events.cuts)
    for key in (key for key in events.header if re.fullmatch(r"DSTYP\d+", key)):
        kind, shapes = (
            header_word(events.header, each) for each in (key, key.replace("TYP", "VAL"))
        )
        if not (algebra := re.search(r"[-!]?[A-Z]+\(.*\)", shapes)):
            continue
        if "RA,DEC" in kind:
            lines.append(f"fk5;{algebra[0]}")
        elif re.fullmatch(r"SKY.*|POS\(X,Y\)", kind):
            lines.append(f"physical;{algebra[0]}")

    def physical(pixels: np.ndarray) -> np.ndarray:
        assert events.wcs and image.wcs
        return (
            np.array(events.wcs.world_to_pixel(image.wcs.pixel_to_world(*pixels[::-1])))[
                ::-1
            ].round(6)
            + 1
        )

    # A region that cannot be read, or that the events contradict, leaves it to the events.
    with suppress(InputError):
        region, centres = (
            parse_region("\n".join(lines), events.name),
            np.indices(image.values.shape),
        )
        offsets = (
            [(0, 0)] if on_its_pixels else [(-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)]
        )
        hits = [
            region.contains(
                image, centres + np.reshape(each, (2, 1, 1)), physical if events.wcs else None
            )
            for each in offsets
        ]
        inside, touched = np.all(hits, axis=0), ndimage.binary_dilation(np.any(hits, axis=0))
        if inside.any() and image.values[~touched].sum() <= 0.01 * image.values.sum():
            return inside
    return None


def _within_sharp_edge(counts: np.ndarray) -> np.ndarray:
    """The events' convex hull, if they end there abruptly; a source's wings fade instead."""
    everywhere = np.ones(counts.shape, bool)
    inside, sides = convex_hull(counts > 0)
    if not sides or inside.all():
        return everywhere
    # The corners of a sparse field are empty by chance, so a hull that nearly fills it is no edge.
    depth, band = ndimage.distance_transform_edt(inside), max(0.07 * np.sqrt(inside.sum()), 1.5)
    outer, inner = (inside & (depth > n * band) & (depth <= (n + 1) * band) for n in (0, 1))
    # The events that span the hull are there by construction.
    events = counts[outer].sum() - sides
    density = events / outer.sum()
    sharp = (
        inner.any() and events >= EDGE_EVENTS and density >= EDGE_CONTRAST * counts[inner].mean()
    )
    return inside if sharp and density * (~inside).sum() > 4 * sides else everywhere
