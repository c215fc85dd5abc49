"""The 90% ranges of the fluxes and sizes: each is measured again on other skies that would do.

Every cause moves a measurement down and up by some amount. Those amounts add, because they go
together: a background, a source and the smoothing all tend to take the nebula's light. Only
photon noise is independent of the rest, and is added in quadrature.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from srtsearch.analysis.measurements import frame_of, projections, within_field
from srtsearch.data.band import Band
from srtsearch.verdict.ranges import NOISE, SMOOTHING, Range

Z_90 = float(special.ndtri(0.95))
# Refits of the model show a second smoothing. The first, of a sharper sky, did more.
FIRST_SMOOTHING = 2.0
# Where the minor and the major FWHM lie among the measurements.
SIZES = slice(3, 5)


class Sky(NamedTuple):
    """A nebula `[y, x]`, and the flux `[s]` of each of the fit's sources.

    Under another assumption there may be further sources, which have `other_flux` together.
    """

    nebula: np.ndarray
    fluxes: np.ndarray
    other_flux: float = 0.0


@dataclass(frozen=True, eq=False)
class Ranges:
    """A fit's ranges. The sizes are FWHMs in pixels, and None where the fit has none."""

    nebula_flux: Range
    source_flux: Range
    nebula_share: Range
    sizes: Mapping[str, Range | None]
    sources: Sequence[Range]
    regions: Mapping[str, Range]


class RangeBuilder:
    """Gathers how far each cause moves the measurements of one fit's `sky`."""

    def __init__(
        self, band: Band, sky: Sky, axis_angle: float, regions: Mapping[str, np.ndarray]
    ) -> None:
        self._band, self._frame, self._angle = band, frame_of(band), axis_angle
        self._regions, self._sources = regions, len(sky.fluxes)
        self._values = self._measured(sky)
        # By cause, the squares of its moves down and up, `[2, measurement]`. The moves of several
        # sources are independent, and so add in quadrature.
        self._squares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((2, len(self._values))))

    def add_extremes(self, cause: str, skies: Iterable[Sky]) -> None:
        """Take each of these skies to be as possible as the fit's own."""
        moves = np.nan_to_num([self._measured(each) - self._values for each in skies])
        self._add(cause, moves.min(axis=0).clip(max=0), moves.max(axis=0).clip(min=0))

    def add_refits(self, skies: Sequence[Sky], resolution: float) -> None:
        """Take the noise and the bias from fits to counts that were drawn from the model.

        No refit shows what is lost below the `resolution`, which is a FWHM in pixels.
        """
        moves = np.ma.masked_invalid([self._measured(each) - self._values for each in skies])
        error = special.stdtrit(len(skies) - 1, 0.95) * np.ma.filled(moves.std(axis=0, ddof=1), 0)
        correction = -FIRST_SMOOTHING * np.ma.filled(moves.mean(axis=0), 0)
        down, sizes = correction.clip(max=0), np.nan_to_num(self._values[SIZES])
        unblurred = np.sqrt((sizes**2 - resolution**2).clip(min=0))
        down[SIZES] = np.minimum(down[SIZES], unblurred - sizes)
        self._add(NOISE, error, error)
        self._add(SMOOTHING, down, correction.clip(min=0))

    def ranges(self, has_sizes: bool) -> Ranges:
        causes, moves = list(self._squares), np.sqrt(list(self._squares.values()))
        noise, widest = moves[causes.index(NOISE)], moves.sum(axis=1).argmax(axis=0)
        down, up = np.hypot(noise, moves.sum(axis=0) - noise)
        nebula, source, share, minor, major, *rest = (
            Range(float(value), float(max(value - less, 0)), float(value + more), causes[cause])
            for value, less, more, cause in zip(self._values, down, up, widest, strict=True)
        )
        sizes = {"minor": minor, "major": major}
        return Ranges(
            nebula_flux=nebula,
            source_flux=source,
            nebula_share=share._replace(high=min(share.high, 1.0)),
            sizes={
                axis: size if has_sizes and np.isfinite(size.value) else None
                for axis, size in sizes.items()
            },
            sources=rest[: self._sources],
            regions=dict(zip(self._regions, rest[self._sources :], strict=True)),
        )

    def _add(self, cause: str, down: np.ndarray, up: np.ndarray) -> None:
        self._squares[cause] += np.square([down, up])

    def _measured(self, sky: Sky) -> np.ndarray:
        nebula = np.nansum(sky.nebula[self._band.observation.observed], dtype=float)
        source = sky.fluxes.sum() + sky.other_flux
        axes = projections(within_field(self._band, sky.nebula), self._frame, self._angle)
        sizes = [np.nan if axis.fwhm is None else axis.fwhm for axis in axes.values()]
        regions = [np.nansum(share * sky.nebula) for share in self._regions.values()]
        share = nebula / ((nebula + source) or 1)
        return np.array([nebula, source, share, *sizes, *sky.fluxes, *regions])


def with_ranges(analysis: Mapping[str, Any], ranges: Ranges) -> dict[str, Any]:
    """Return the content of analysis.json with each range beside its measurement."""

    def of_each(part: str) -> dict[str, Any]:
        sizes = {axis: each and getattr(each, part) for axis, each in ranges.sizes.items()}
        return {
            "nebula_flux": getattr(ranges.nebula_flux, part),
            "source_flux": getattr(ranges.source_flux, part),
            "fwhm_pixels": sizes,
        }

    sources = [
        record | {"flux_range": each.ends, "widened_by": each.cause}
        for record, each in zip(analysis["sources"], ranges.sources, strict=True)
    ]
    regions = []
    for record in analysis["regions"]:
        each = ranges.regions[record["name"]]
        regions.append(record | {"flux_range": each.ends, "widened_by": each.cause})
    return {
        **analysis,
        "ranges": of_each("ends"),
        "widened_by": of_each("cause"),
        "nebula_share_range": ranges.nebula_share.ends if sources else None,
        "sources": sources,
        "regions": regions,
    }
