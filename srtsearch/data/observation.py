"""Everything that one fit needs to know: the photons and how they were observed."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

from srtsearch.data.position import Position, SkyPosition
from srtsearch.data.surroundings import Surroundings
from srtsearch.instrument.psf import Box, Psf, Tap, blurred_taps, keeping_flux
from srtsearch.instrument.response import ConvolutionResponse, Response
from srtsearch.instrument.varying import convolution_by


def with_gaps(observed: np.ndarray) -> np.ndarray:
    """Return these pixels, with the holes and the narrow gaps between them."""
    bridged = ndimage.binary_closing(np.pad(observed, 2, mode="edge"), iterations=2)
    return np.asarray(ndimage.binary_fill_holes(observed | bridged[2:-2, 2:-2]))


@dataclass(frozen=True, eq=False)
class Observation:
    """Validated host arrays. Axes: detector `c`, phase `p`, source `s`, then `y` and `x`.

    Attributes:
        counts: Photons `[c, p, y, x]`, 0 where masked.
        response: The map from the sky, which has a margin, to the detectors.
        weight: Phase width times live fraction, `[c, p]`.
        background: Counts `[c, y, x]` over a whole, fully live exposure, 0 where masked.
        mask: True for the good pixels, `[c, y, x]`.
        sources: Where each point source lies.
        steady: The indices of the sources whose flux is the same in every phase.
        measured_images: The first source `[y, x]`, by each detector whose PSF is measured from it.
        free_backgrounds: The detectors whose background's level was found from these photons.
        background_maps: By detector, the shape of such a background, unless that is flat.
        surroundings: By detector, the sky beyond the field that may show a flat one.
        is_calibrated_on_pulse: Whether the first source's pulse has measured or refined each PSF.
        guide: The nebula of another image on this sky, in (0, 1], for the smoothing to follow.
        blurs: By source, the sigma in pixels by which it is wider than its PSF.
        streak: The part of `background` that is the CCDs' readout streak.
    """

    counts: np.ndarray
    response: Response
    weight: np.ndarray
    background: np.ndarray
    mask: np.ndarray
    sources: tuple[Position, ...] = ()
    measured_images: Mapping[int, np.ndarray] = field(default_factory=dict)
    steady: tuple[int, ...] = ()
    free_backgrounds: tuple[int, ...] = ()
    guide: np.ndarray | None = None
    blurs: Mapping[int, float] = field(default_factory=dict)
    streak: np.ndarray | None = None
    background_maps: Mapping[int, np.ndarray] = field(default_factory=dict)
    surroundings: Mapping[int, Surroundings] = field(default_factory=dict)
    is_calibrated_on_pulse: bool = False

    @property
    def origin(self) -> tuple[int, int]:
        """The sky index `(y, x)` of the first detector pixel. An odd spare row lies at the end."""
        sky, seen = self.response.sky_shape, self.counts.shape[2:]
        return (sky[0] - seen[0]) // 2, (sky[1] - seen[1]) // 2

    @property
    def window(self) -> tuple[slice, slice]:
        """Where the detector's pixels lie on the sky grid."""
        (y, x), (height, width) = self.origin, self.counts.shape[2:]
        return slice(y, y + height), slice(x, x + width)

    @property
    def shape(self) -> tuple[int, int]:
        """The field's height and width."""
        return self.counts.shape[2], self.counts.shape[3]

    def on_sky(self, position: Position) -> SkyPosition:
        top, left = self.origin
        return SkyPosition(position.y + top, position.x + left)

    @property
    def observed(self) -> np.ndarray:
        """The pixels `[y, x]` that any detector saw."""
        return np.asarray(self.mask.any(axis=0))

    @cached_property
    def in_field(self) -> np.ndarray:
        """Those, with the gaps that smoothing fills in."""
        return with_gaps(self.observed)

    @property
    def coverage(self) -> np.ndarray:
        """The observed share of each pixel, `[c, y, x]`."""
        return self.mask * (
            self.response.mask if isinstance(self.response, ConvolutionResponse) else 1.0
        )

    @property
    def plain_background(self) -> np.ndarray:
        """Without the readout streak."""
        if self.streak is None:
            return self.background
        return (self.background - self.streak).clip(min=0)

    @property
    def background_shapes(self) -> np.ndarray:
        """What a free background's level multiplies, `[c, y, x]`."""
        shapes = self.coverage * 1.0
        for index, shape in self.background_maps.items():
            shapes[index] = shape * self.mask[index]
        return shapes

    def with_backgrounds(self, levels: Mapping[int, float]) -> "Observation":
        """Return it with these detectors' free backgrounds at other levels."""
        background, shapes = self.background.copy(), self.background_shapes
        for index, level in levels.items():
            background[index] = level * shapes[index]
            if self.streak is not None:
                background[index] += self.streak[index]
        return replace(self, background=background)

    def with_all_backgrounds_free(self) -> "Observation":
        """Return it with the level of each background yet to be found. A map keeps its shape."""
        maps, coverage = dict(self.background_maps), self.coverage
        for index, given in enumerate(self.plain_background):
            per_pixel = given[self.mask[index]] / coverage[index][self.mask[index]]
            if index not in self.free_backgrounds and not np.allclose(
                per_pixel, per_pixel[0], atol=0
            ):
                maps[index] = given
        return replace(self, free_backgrounds=tuple(range(len(self.mask))), background_maps=maps)

    @cached_property
    def leading(self) -> list[int]:
        """The sources that a fit treats phase by phase: the first, and those that pulse."""
        pulses = self.counts.shape[1] > 1
        return [s for s in range(len(self.sources)) if not s or (pulses and s not in self.steady)]

    @cached_property
    def flux_places(self) -> np.ndarray:
        """Each source's flux in each phase as an index `[s, p]`; a steady source has only one.

        The leading sources' come first.
        """
        places, used = np.zeros((len(self.sources), self.counts.shape[1]), int), 0
        for source in dict.fromkeys([*self.leading, *range(len(places))]):
            places[source] = used + np.arange(places.shape[1]) * (source not in self.steady)
            used = places[source, -1] + 1
        return places

    @property
    def leading_fluxes(self) -> int:
        """How many of the fluxes are the leading sources'."""
        return int(self.flux_places[self.leading].max(initial=-1)) + 1

    @cached_property
    def pulsed_flux(self) -> np.ndarray:
        """`f0[s, p]`: the count rate of each phase above that of the faintest; 0 if steady."""
        pulsed = [index for index in range(len(self.sources)) if index not in self.steady]
        rates = np.zeros((len(self.sources), self.counts.shape[1]))
        if len(pulsed) == 1:
            rates[pulsed] = (self.counts.sum(axis=(2, 3)) / self.weight).sum(axis=0)
        elif pulsed and rates.shape[1] > 1:
            # Several share the rate by a least-squares fit of their images to each phase.
            cube = np.moveaxis(self.counts / self.weight[..., None, None], 1, -1)[self.mask]
            scale = (cube.mean(axis=1) + cube.mean()) ** -0.5
            images = np.array([self.source_image(index)[self.mask] for index in pulsed])
            rates[pulsed] = np.linalg.lstsq((images * scale).T, cube * scale[:, None])[0]
        return rates - rates.min(axis=1, keepdims=True)

    @cached_property
    def source_efficiency(self) -> np.ndarray:
        """The detected share of each source's flux, `[s]`."""
        return np.array([stamp.clip(min=0).sum() for _, stamp in self.stamps])

    def source_image(self, index: int) -> np.ndarray:
        """`d[c, y, x]`: where a source's photons land. It sums to 1."""
        image, (box, stamp) = np.zeros(self.mask.shape), self.stamps[index]
        image[:, *box] = stamp.clip(min=0) / self.source_efficiency[index]
        return image

    @cached_property
    def core_width(self) -> float:
        """The sigma, in pixels, of a Gaussian with the PSF's area above half maximum."""
        psf = self.response.typical_psfs().sum(axis=0)
        return max(float(np.sqrt((psf > psf.max() / 2).sum() / (2 * np.pi * np.log(2)))), 0.7)

    @cached_property
    def _line_spreads(self) -> tuple[np.ndarray, np.ndarray]:
        """The typical PSF along y and along x."""
        psf = self.response.typical_psfs().sum(axis=0)
        return psf.sum(axis=1), psf.sum(axis=0)

    @property
    def nbytes(self) -> int:
        """The size of the arrays, found without copying them."""
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(self, protocol=5, buffer_callback=buffers.append)
        return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)

    def nebula(self, intensity: np.ndarray) -> np.ndarray:
        """The sky's brightness from the detected intensity; NaN where nothing is seen."""
        return intensity / np.where(self.response.efficiency > 0, self.response.efficiency, np.nan)

    def with_stars(self, positions: Sequence[Position]) -> "Observation":
        """Return it with further sources, which are steady."""
        sources = (*self.sources, *positions)
        steady = (*self.steady, *range(len(self.sources), len(sources)))
        return replace(self, sources=sources, steady=steady)

    def with_first_sources(self, count: int) -> "Observation":
        """Return it without the sources after the first `count`."""
        steady = tuple(index for index in self.steady if index < count)
        return replace(self, sources=self.sources[:count], steady=steady)

    def psf_at(self, detector: int, position: Position) -> Psf:
        assert isinstance(self.response, ConvolutionResponse)
        return self.response.psfs[detector].at(self.on_sky(position))

    def with_psfs(self, changed: Mapping[int, Psf]) -> "Observation":
        """Return it with other PSFs for these detectors."""
        if not changed:
            return self
        assert isinstance(self.response, ConvolutionResponse)
        psfs = [changed.get(index, psf) for index, psf in enumerate(self.response.psfs)]
        response = convolution_by(psfs, self.response.mask, self.response.exposure)
        return replace(self, response=response)

    def alone(self, detector: int) -> "Observation":
        """One detector's photons, with the sources as plain points."""
        assert isinstance(self.response, ConvolutionResponse)
        own, response = slice(detector, detector + 1), self.response
        response = convolution_by(response.psfs[own], response.mask[own], response.exposure[own])
        arrays = self.weight[own], self.background[own], self.mask[own]
        return Observation(self.counts[own], response, *arrays, self.sources)

    def taps(self, position: Position, blur: float = 0) -> Iterator[Tap]:
        """The seen sky pixels `(y, x)` that a source is interpolated from, with their shares."""
        efficiency = self.response.efficiency
        height, width = efficiency.shape
        rows, columns = (
            keeping_flux(blurred_taps(each, blur), spread)
            for each, spread in zip(self.on_sky(position), self._line_spreads, strict=True)
        )
        for (y, y_share), (x, x_share) in product(rows, columns):
            y, x = min(max(y, 0), height - 1), min(max(x, 0), width - 1)
            if efficiency[y, x]:
                yield y, x, y_share * x_share

    def stamp(self, position: Position, box: Box, blur: float = 0) -> np.ndarray:
        """The image `[c, box]` of a unit flux. Interpolation may leave it slightly negative."""
        taps = list(self.taps(position, blur))
        return self.response.stamp(taps, box) if taps else np.zeros(self.mask[:, *box].shape)

    def box_lit_by(self, position: Position) -> Box:
        """Return the pixels that a source there can light."""
        return self.response.reach_of(self.on_sky(position))

    @cached_property
    def stamps(self) -> list[tuple[Box, np.ndarray]]:
        """Each source's box and its stamp, which reach as far as its PSF does."""
        boxes = [self.box_lit_by(position) for position in self.sources]
        stamps = [
            self.stamp(position, boxes[index], self.blurs.get(index, 0))
            for index, position in enumerate(self.sources)
        ]
        for index, measured in self.measured_images.items():
            # The measurement itself is sharper than its PSF shifted there and back.
            seen = (measured * self.mask[index])[boxes[0]]
            stamps[0][index] = seen * (stamps[0][index].clip(min=0).sum() / seen.sum())
        return list(zip(boxes, stamps, strict=True))
