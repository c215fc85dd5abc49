"""A detector's PSF, from a file or a formula, made fit for the band's pixels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from srtsearch.config.detectors import PsfConfig
from srtsearch.config.values import Data
from srtsearch.errors import InputError
from srtsearch.model.profile import Profile, core_and_wings
from srtsearch.model.psf import Psf, radii
from srtsearch.readers.cubes import Pointing
from srtsearch.readers.fits_file import (
    Image,
    header_number,
    header_word,
    read_image,
    size_text,
    tell_choice,
)
from srtsearch.readers.grid import corners
from srtsearch.readers.images.planes import planes_of
from srtsearch.readers.missions import MISSIONS, mission_of
from srtsearch.readers.sky import is_celestial, pixel_arcsec, turn_between
from srtsearch.readers.units import size_in

# Pixel sizes that agree this well are the same size, written with fewer digits.
SAME_SCALE = 1e-3
# Degrees by which a PSF may be turned against the image and stay as it is.
SAME_ANGLE = 0.5
# From a star's image to the same without noise and background, and the star's index `(y, x)`.
StarCleaner = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class PsfReader:
    """Makes a detector's PSF for the band's `grid`, out to an offset of `reach`."""

    key: str
    pointing: Pointing
    grid: Image
    reach: int
    energy: tuple[float, float] | None
    clean_star: StarCleaner
    notes: list[str]

    def read(self, given: PsfConfig) -> Psf:
        """A pulsed PSF is a single pixel here, until it is measured."""
        placement = self.pointing.placement
        if given.pulsed:
            return Psf(np.ones((1, 1)), (0, 0))
        if given.file:
            psf = self._from_file(given, given.file)
        elif given.mission:
            psf = self._mission_profile(given).psf(
                self._arcsec("mission"), self.reach, -placement.fraction
            )
        else:
            pixel = np.ones(2) if given.fwhm else self._arcsec("fwhm_arcsec")
            fwhm, hpd = given.fwhm or given.fwhm_arcsec or 0, given.hpd or given.hpd_arcsec
            if hpd:
                psf = core_and_wings(fwhm, hpd).psf(pixel, self.reach, -placement.fraction)
            else:
                psf = gaussian_psf(fwhm / pixel.mean(), self.reach).moved(-placement.fraction)
                self.notes.append(
                    f"{self.key}: a Gaussian has no wings; give hpd too, or a real PSF"
                )
        return psf.moved((0, 0), placement.blur)

    def _arcsec(self, what: str) -> np.ndarray:
        if (pixel := pixel_arcsec(self.grid.wcs)) is None:
            raise InputError(
                f"{self.key}: {what} needs data with sky coordinates; give fwhm and hpd in pixels"
            )
        return pixel

    def _mission_profile(self, given: PsfConfig) -> Profile:
        native, named = (
            self.pointing.native,
            given.mission if isinstance(given.mission, str) else None,
        )
        mission = mission_of(native.header, named)
        if mission is None or mission.profile is None:
            what = (
                named
                or " ".join(
                    header_word(native.header, key) for key in ("TELESCOP", "INSTRUME")
                ).strip()
            )
            known = dict.fromkeys(
                f"{m.telescope} {m.instruments[0]}".strip()
                for m in MISSIONS
                if m.psf and not m.instruments[0].startswith("DU")
            )
            raise InputError(
                f"{self.key}: no built-in PSF for "
                f"{repr(what) if what else f'{native.name}, which names no TELESCOP'}; give a "
                f"file, {{fwhm_arcsec, hpd_arcsec}}, or {{mission: NAME}} with one of "
                f"{', '.join(known)}"
            )
        return mission.profile

    def _from_file(self, given: PsfConfig, file: Data) -> Psf:
        """Clip, centre, turn, resample and normalise."""
        image = self._plane(file, given.plane)
        values = _non_negative(image, self.notes)
        if given.center is None:
            _check_peak(image)
        centre = _centre(image, values, given.center, [] if given.denoised else self.notes)
        if given.denoised:
            values, star = self.clean_star(values)
            centre = centre if given.center else star
            self.notes.append(
                f"{image.name}: denoised as a star with "
                f"center: [{centre[1] + 1:.2f}, {centre[0] + 1:.2f}]"
            )
        zoom = self._zoom(image)
        # A PSF that says nothing of its axes has those of its counts.
        own = image.wcs if is_celestial(image.wcs) else self.pointing.native.wcs
        if own and self.grid.wcs and is_celestial(own) and is_celestial(self.grid.wcs):
            turn = turn_between(own, self.grid.wcs)
            if np.abs(turn - np.eye(2)).max() > np.radians(SAME_ANGLE):
                values, centre = _turned(values, centre, turn)
                how = (
                    "mirrored"
                    if np.linalg.det(turn) < 0
                    else f"turned by {abs(np.degrees(np.arctan2(*turn[0, ::-1]))):.1f} degrees"
                )
                self.notes.append(f"{image.name}: {how} to match the field's axes")
        values, centre = values / values.sum(), centre + self.pointing.placement.fraction * zoom
        if (zoom == 1).all() and (centre == np.rint(centre)).all():
            return Psf(values, (int(centre[0]), int(centre[1])))
        return resample(values, centre, zoom, self.reach)

    def _plane(self, file: Data, wanted: int | None) -> Image:
        image = read_image(file)
        tell_choice(image, self.notes)
        planes = image.values.reshape(-1, *image.values.shape[-2:])
        if wanted is None and len(planes) > 1:
            axis = planes_of(file, image)
            kev = axis.kev
            if kev is None or self.energy is None:
                remedy = "" if kev is None else ", or give the band's energy"
                raise InputError(
                    f"{image.name}: holds {len(planes)} PSFs along its "
                    f"{axis.kind or 'third'} axis; choose one with "
                    f"psf: {{file: ..., plane: N}}, counted from 1{remedy}"
                )
            # Spectra fall, so a band's photons lie nearer to its geometric middle than to its mean.
            middle = np.sqrt(np.prod(self.energy)) or np.mean(self.energy)
            wanted = int(np.abs(kev - middle).argmin()) + 1
            self.notes.append(
                f"{image.name}: took plane {wanted}, at {kev[wanted - 1]:.4g} keV, for the band's "
                "energy"
            )
        if (wanted or 1) > len(planes):
            raise InputError(
                f"{image.name}: has {len(planes)} plane(s), so plane cannot be {wanted}"
            )
        return replace(image, values=planes[(wanted or 1) - 1])

    def _zoom(self, image: Image) -> np.ndarray:
        """The grid's pixel size in the PSF's pixels."""
        native, step = self.pointing.native, self.pointing.placement.step
        own, wanted, unit = _pixel_size(image), pixel_arcsec(self.grid.wcs), "arcsec"
        if (own is None or wanted is None) and image.physical:
            own, unit = np.abs(image.physical[0]), "physical pixels"
            wanted = step * np.abs(native.physical[0] if native.physical else np.ones(2))
        if own is None or wanted is None:
            if step != 1 or (self.pointing.binner and self.pointing.binner.grid.step != 1):
                which = "the field's" if self.pointing.binner else f"those of {native.name}"
                self.notes.append(
                    f"{image.name}: gives no pixel size, so its pixels are taken as {which}"
                )
            return np.full(2, float(step))
        zoom = wanted / own
        if np.abs(zoom - 1).max() <= SAME_SCALE:
            return np.ones(2)
        if zoom.min() < 0.05 or (zoom > image.values.shape).any():
            raise InputError(
                f"{image.name}: its header gives pixels of {own[1]:.4g} {unit} against the "
                f"image's {wanted[1]:.4g}; correct or remove its CDELT and CUNIT"
            )
        self.notes.append(
            f"{image.name}: resampled from {own[1]:.4g} to {wanted[1]:.4g} {unit} per pixel"
        )
        return zoom


def gaussian_psf(fwhm: float, reach: int) -> Psf:
    half = min(int(2.5 * fwhm) + 1, reach)
    edges = (np.arange(-half, half + 2) - 0.5) * np.sqrt(8 * np.log(2)) / fwhm
    line = np.diff(ndtr(edges))
    return Psf(np.outer(line, line), (half, half))


def resample(values: np.ndarray, centre: np.ndarray, zoom: np.ndarray, reach: int) -> Psf:
    """Rebin onto pixels `zoom` times as large, one of them centred on `centre`.

    Differences of the interpolated cumulative sum conserve flux and add no blur. Pixels past
    `reach` are dropped, without giving their share to the others.
    """
    middle = []
    for axis in (0, 1):
        length = values.shape[axis]
        before, after = (
            min(int(np.ceil(extent / zoom[axis] - 0.5)), reach)
            for extent in (centre[axis] + 0.5, length - 0.5 - centre[axis])
        )
        edges = centre[axis] + 0.5 + (np.arange(-before, after + 2) - 0.5) * zoom[axis]
        cumulative = np.insert(values.cumsum(axis), 0, 0, axis)
        spline = CubicSpline(np.arange(length + 1), cumulative, axis=axis)
        values = np.diff(spline(edges.clip(0, length)), axis=axis)
        middle.append(before)
    clipped = values.clip(min=0)
    return Psf(clipped * (values.sum() / clipped.sum()), (middle[0], middle[1]))


def _non_negative(image: Image, notes: list[str]) -> np.ndarray:
    if np.isinf(image.values).any():
        raise InputError(f"{image.name}: the PSF has infinite values")
    if blank := int(np.isnan(image.values).sum()):
        notes.append(f"{image.name}: {blank} NaN pixels of the PSF count as 0")
    values = np.nan_to_num(image.values)
    positive = values.clip(min=0)
    if not positive.any():
        raise InputError(f"{image.name}: the PSF has no positive pixel")
    if (values < 0).any():
        share = (positive - values).sum() / positive.sum()
        notes.append(f"{image.name}: negative pixels clipped to 0, {100 * share:.3g}% of the PSF")
    return positive


def has_peak(image: Image) -> bool:
    """False for a map of the PSF's radius, say. A small or constant kernel passes."""
    values = np.nan_to_num(image.values).reshape(-1, *image.values.shape[-2:])[0]
    if header_word(image.header, "BUNIT") in ("ARCSEC", "ARCMIN", "DEG"):
        return False
    if min(values.shape) < 8 or np.ptp(values) == 0:
        return True
    lit = values[values > 0]
    return bool(
        values[1:-1, 1:-1].max() == values.max()
        and (lit.size < values.size / 2 or lit.min() < 0.3 * lit.max())
    )


def _check_peak(image: Image) -> None:
    if not has_peak(image):
        raise InputError(
            f"{image.name}: has no peak, so it is no PSF (a map of PSF radii, perhaps); give the "
            "image of a point source, or psf: mission"
        )


def peak_and_middle(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index `(y, x)` of a PSF's brightest pixel, and the centroid of its core."""
    # Equally bright pixels, as at the middle of an even PSF, share the peak.
    peak, top = np.argwhere(values >= values.max() * (1 - 1e-9)).mean(axis=0), values.max() / 4
    core = (values - top).clip(min=0) * (
        radii(values.shape, peak) < 1.5 + np.sqrt((values > top).sum())
    )
    return peak, np.array(ndimage.center_of_mass(core)) if core.any() else peak


def _centre(
    image: Image, values: np.ndarray, center: tuple[float, float] | None, notes: list[str]
) -> np.ndarray:
    name = image.name
    if center is None:
        peak, centroid = peak_and_middle(values)
        stated = (
            np.array([header_number(image.header, f"CRPIX{axis}") or np.nan for axis in "21"]) - 1
        )
        # CRPIX is often left over from a larger image, so the core must bear it out.
        if np.abs(stated - centroid).max() < min(0.2, np.abs(peak - centroid).max() / 2):
            notes += [
                f"{name}: centred on its CRPIX, as center: [{stated[1] + 1:g}, {stated[0] + 1:g}]"
            ] * bool((stated != peak).any())
            return stated
        if np.abs(peak - centroid).max() > 0.3:
            notes.append(
                f"{name}: centred on its brightest pixel, though its core's middle is at "
                f"[{centroid[1] + 1:.2f}, {centroid[0] + 1:.2f}]; give that as center if the "
                "source is there"
            )
        return peak
    centre = np.array(center[::-1]) - 1
    if (centre < -0.5).any() or (centre > np.array(values.shape) - 0.5).any():
        raise InputError(
            f"{name}: center {list(center)} is outside its {size_text(values.shape)}; "
            "give [x, y], counted from 1"
        )
    return centre


def _pixel_size(image: Image) -> np.ndarray | None:
    """Arcseconds `(height, width)`, from a WCS, PIXELSCL or bare CDELT keys."""
    if (size := pixel_arcsec(image.wcs)) is not None:
        return size
    if scale := header_number(image.header, "PIXELSCL") or header_number(image.header, "PIXSCALE"):
        return np.full(2, abs(scale))
    step = image.header.get("CDELT1", image.header.get("CD1_1"))
    unit = str(image.header.get("CUNIT1", "")).strip().lower()
    # CDELT = 1 with no unit is the FITS default, and says nothing.
    if not isinstance(step, int | float) or not step or (abs(step) == 1 and not unit):
        return None
    if (arcsec := size_in("arcsec", unit or "deg")) is None:
        return None
    return np.abs([image.header.get("CDELT2", image.header.get("CD2_2", step)), step]) * arcsec


def _turned(
    values: np.ndarray, centre: np.ndarray, turn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The PSF turned about its centre, which comes onto a pixel."""
    half = np.ceil(np.abs(turn @ (corners(values.shape) - centre[:, None])).max(axis=1) - 1e-6)
    back = np.linalg.inv(turn)
    shape = tuple((2 * half + 1).astype(int))
    turned = ndimage.affine_transform(
        values, back, centre - back @ half, shape, mode="grid-constant"
    )
    return turned.clip(min=0), half
