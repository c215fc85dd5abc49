"""The image of a point source, made fit for the band's pixels."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.interpolate import CubicSpline

from srtsearch.config.detectors import PsfConfig
from srtsearch.config.values import Data
from srtsearch.data.coordinates import is_celestial
from srtsearch.errors import InputError
from srtsearch.instrument.psf import Psf, radii
from srtsearch.readers.fits_file import (
    Image,
    header_number,
    header_word,
    read_image,
    size_text,
    tell_choice,
)
from srtsearch.readers.grid import corners, mapping
from srtsearch.readers.images.planes import planes_of
from srtsearch.readers.psfs.setting import Setting
from srtsearch.readers.sky import pixel_arcsec, turn_between
from srtsearch.readers.units import size_in

# Pixel sizes that agree this well are the same size, written with fewer digits.
SAME_SCALE = 1e-3
# Degrees by which a PSF may be turned against the image and stay as it is.
SAME_ANGLE = 0.5


@dataclass(frozen=True, eq=False)
class ImagePsf:
    """A point source's image as its file has it, and the index `(y, x)` of the source in that."""

    image: Image
    centre: np.ndarray
    setting: Setting

    @classmethod
    def read(cls, file: Data, given: PsfConfig, setting: Setting) -> "ImagePsf":
        image, notes = _plane(file, given.plane, setting), setting.notes
        values = non_negative(image, notes)
        if given.center is None:
            _check_peak(image)
        # Denoising finds a better centre, and tells of that.
        centre = centre_of(image, values, given.center, [] if given.denoised else notes)
        return cls(replace(image, values=values), centre, setting)

    @property
    def psf(self) -> Psf:
        """Clipped, centred, turned, resampled and normalised."""
        image, centre, setting = self.image, self.centre, self.setting
        values, zoom, field = image.values, self._zoom(image), setting.image.wcs
        # A PSF that says nothing of its axes has those of its counts.
        own = image.wcs if is_celestial(image.wcs) else setting.pointing.native.wcs
        if own and field and is_celestial(own) and is_celestial(field):
            turn = turn_between(own, field)
            if np.abs(turn - np.eye(2)).max() > np.radians(SAME_ANGLE):
                values, centre = turned(values, centre, turn)
                angle = abs(np.degrees(np.arctan2(*turn[0, ::-1])))
                how = "mirrored" if np.linalg.det(turn) < 0 else f"turned by {angle:.1f} degrees"
                setting.notes.append(f"{image.name}: {how} to match the field's axes")
        values, centre = values / values.sum(), centre - setting.offset * zoom
        if (zoom == 1).all() and (centre == np.rint(centre)).all():
            return Psf(values, (int(centre[0]), int(centre[1])))
        return resample(values, centre, zoom, setting.reach)

    @property
    def place(self) -> np.ndarray:
        """Where its WCS puts the source, as an index of the grid."""
        image, centre = self.image, self.centre
        if is_celestial(image.wcs) and is_celestial(self.setting.image.wcs):
            place = mapping(image, self.setting.image)(centre)
            if np.isfinite(place).all():
                return place
        raise InputError(
            f"{image.name}: no WCS says where in the field it lies; give it as "
            "{file: ..., at: position}"
        )

    def _zoom(self, image: Image) -> np.ndarray:
        """The grid's pixel size in the PSF's pixels."""
        pointing, notes = self.setting.pointing, self.setting.notes
        native, step = pointing.native, pointing.placement.step
        own, wanted, unit = _pixel_size(image), pixel_arcsec(self.setting.image.wcs), "arcsec"
        if (own is None or wanted is None) and image.physical:
            own, unit = np.abs(image.physical[0]), "physical pixels"
            wanted = step * np.abs(native.physical[0] if native.physical else np.ones(2))
        if own is None or wanted is None:
            if step != 1 or (pointing.binner and pointing.binner.grid.step != 1):
                which = "the field's" if pointing.binner else f"those of {native.name}"
                notes.append(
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
        notes.append(
            f"{image.name}: resampled from {own[1]:.4g} to {wanted[1]:.4g} {unit} per pixel"
        )
        return zoom


def _plane(file: Data, wanted: int | None, setting: Setting) -> Image:
    """Of a cube, return the plane that is asked for, or else each photon's own."""
    image, notes = read_image(file), setting.notes
    tell_choice(image, notes)
    planes = image.values.reshape(-1, *image.values.shape[-2:])
    if (wanted or 1) > len(planes):
        raise InputError(f"{image.name}: has {len(planes)} plane(s), so plane cannot be {wanted}")
    if wanted or len(planes) == 1:
        return replace(image, values=planes[(wanted or 1) - 1])
    axis, spectrum = planes_of(file, image), setting.pointing.spectrum
    if axis.kev is None or spectrum is None:
        remedy = "" if axis.kev is None else ", or give the band's energy"
        raise InputError(
            f"{image.name}: holds {len(planes)} PSFs along its {axis.kind or 'third'} axis; "
            f"choose one with psf: {{file: ..., plane: N}}, counted from 1{remedy}"
        )
    totals = np.nansum(planes.clip(min=0), axis=(1, 2))
    shares = spectrum.shares_within(np.column_stack([axis.kev, axis.kev])) * (totals > 0)
    (used,) = np.nonzero(shares)
    listed = ", ".join(f"{shares[n]:.0%} of plane {n + 1} ({axis.kev[n]:.4g} keV)" for n in used)
    notes.append(f"{image.name}: for the band's photons, took {listed}")
    return replace(image, values=np.tensordot(shares[used] / totals[used], planes[used], 1))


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


def non_negative(image: Image, notes: list[str]) -> np.ndarray:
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


def centre_of(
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


def turned(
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
