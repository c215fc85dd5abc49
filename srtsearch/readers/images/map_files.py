"""A map's file as one image, in the unit that the fit needs and for the band's energies."""

from dataclasses import dataclass, replace

import numpy as np
from astropy import units

from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.readers.fits_file import Image, header_number, read_image, tell_choice
from srtsearch.readers.images.planes import planes_of
from srtsearch.readers.sky import pixel_arcsec
from srtsearch.readers.spectrum import Spectrum
from srtsearch.readers.units import parse_unit, powers_of

# Values below 0 by less than this share of the map's typical value are rounding.
ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class MapReader:
    """For the maps that go with `counts`, in a band of that `energy` and `spectrum`."""

    counts: Image
    energy: tuple[float, float] | None
    spectrum: Spectrum | None
    notes: list[str]

    def exposure(self, data: Data) -> Image:
        """Of a cube, the mean that turns the band's counts into its flux."""
        image, kev = self._read(data)
        if kev is None:
            return image
        spectrum, whose = self.spectrum, "the band's photons"
        if spectrum is None:
            spectrum, whose = Spectrum.falling(kev.min(), kev.max()), "a photon index of 2"
        weights = spectrum.weights(kev)
        used = weights > 0
        with np.errstate(divide="ignore"):
            mean = 1 / np.tensordot(weights[used], 1 / image.values[used], 1)
        self.notes.append(
            f"{image.name}: averaged {used.sum()} of {len(kev)} planes, from {kev[used].min():.4g} "
            f"to {kev[used].max():.4g} keV, for {whose}"
        )
        return replace(image, values=mean)

    def background(self, data: Data) -> Image:
        """In counts per pixel of the map."""
        image, kev = self._read(data)
        if kev is not None:
            chosen = self._in_band(data, image)
            self.notes.append(f"{image.name}: summed {chosen.sum()} of {len(kev)} planes")
            image = replace(image, values=image.values[chosen].sum(axis=0))
        return self._as_counts(image)

    def mask(self, data: Data) -> Image:
        """Of a cube, what is good at all of the band's energies."""
        image, kev = self._read(data)
        good = np.nan_to_num(image.values) != 0
        if kev is not None:
            good = good[self._in_band(data, image)].all(axis=0)
        return replace(image, values=1.0 * good)

    def _in_band(self, data: Data, cube: Image) -> np.ndarray:
        if self.energy is None:
            return np.ones(len(cube.values), bool)
        return planes_of(data, cube).within(self.energy, cube.name)

    def _read(self, data: Data) -> tuple[Image, np.ndarray | None]:
        """One image; or planes, with their energies."""
        image = read_image(data)
        tell_choice(image, self.notes)
        values = self._non_negative(image).reshape(-1, *image.values.shape[-2:])
        if len(values) == 1:
            return replace(image, values=values[0]), None
        kev = planes_of(data, image).kev
        if kev is None or kev.min() <= 0 or len(np.unique(kev)) < len(kev):
            raise InputError(
                f"{data}: expected one image, or planes of stated energies, got shape "
                f"{image.values.shape}"
            )
        return replace(image, values=values), kev

    def _non_negative(self, image: Image) -> np.ndarray:
        values = image.values
        negative, positive = values[values < 0], values[values > 0]
        typical = np.median(positive) if positive.size else 0
        if np.isinf(values).any() or (negative < -ROUNDING * typical).any():
            raise InputError(f"{image.name}: has negative or infinite values; use 0 or NaN to mask")
        if negative.size:
            self.notes.append(
                f"{image.name}: {negative.size} values down to {negative.min():.2g} are rounding, "
                "and were clipped to 0"
            )
        return values.clip(min=0)

    def _as_counts(self, image: Image) -> Image:
        """A rate is multiplied by the counts' time, and a surface brightness by a pixel's area."""
        stated = image.header.get("BUNIT")
        if not (powers := powers_of(stated)):
            return image
        times = (
            header_number(self.counts.header, key) for key in ("ONTIME", "LIVETIME", "EXPOSURE")
        )
        seconds, arcsec = next(filter(None, times), None), pixel_arcsec(image.wcs)
        factor = units.Quantity(1, parse_unit(stated))
        if powers.get("s") == -1 and seconds:
            factor *= seconds * units.s
        if powers.get("rad") == -2 and arcsec is not None:
            factor *= arcsec.prod() * units.arcsec**2
        factor = factor.decompose()
        if powers_of(factor.unit):
            raise InputError(
                f"{image.name}: is in {stated}, and the headers do not say how to turn that into "
                "counts per pixel; multiply it out, or correct its BUNIT"
            )
        self.notes.append(
            f"{image.name}: is in {stated}; multiplied by {factor.value:.6g} for counts"
        )
        return replace(image, values=image.values * factor.value)
