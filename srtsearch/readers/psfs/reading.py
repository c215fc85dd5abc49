"""A detector's PSF over the whole sky of a band, whatever kind it is given as."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
from astropy.io import fits

from srtsearch.config.detectors import PlacedFile, PsfConfig
from srtsearch.config.values import Data
from srtsearch.data.coordinates import place_text
from srtsearch.errors import InputError
from srtsearch.instrument.psf import UNKNOWN_PSF, Psf, on_one_grid, summed
from srtsearch.instrument.varying import MISPLACED, VaryingPsf, interpolated
from srtsearch.readers.fits_file import open_fits
from srtsearch.readers.psfs import ellbeta, ogip
from srtsearch.readers.psfs.formulas import from_widths, of_mission
from srtsearch.readers.psfs.image import ImagePsf
from srtsearch.readers.psfs.radial import RadialPsf, radial_table
from srtsearch.readers.psfs.setting import OffAxisPsf, Setting

# A calibration is sampled on a grid of 2, 4, 8 and up to so many steps a side, until halfway
# between the samples no more than this share of the counts is misplaced.
MOST_STEPS, BETWEEN = 32, 0.004
# The samples' values in all. Beyond that, the grid stays coarser.
MOST_VALUES = 60_000_000
# In pixels. Of a place less far from another, the PSF is known twice.
SAME_PLACE = 1.0


def read_psf_images(given: PsfConfig, setting: Setting) -> list[ImagePsf]:
    """Return the images of a point that the PSF is given as; none if it is of another kind."""
    files = _files(given)
    if not files or _is_calibration(given, files):
        return []
    return [ImagePsf.read(file, given, setting) for file in files]


def make_psf(
    given: PsfConfig, images: Sequence[ImagePsf], setting: Setting, sky: tuple[int, int]
) -> Psf:
    """`images` are those of `read_psf_images`. A pulsed PSF is one pixel, until it is measured."""
    if given.pulsed:
        return UNKNOWN_PSF
    if len(images) == 1:
        psf = images[0].psf
    elif images:
        psf = _at_places(images, given.files or (), setting, sky)
    elif given.mission:
        psf = _over_the_sky(of_mission(given, setting), setting, sky)
    elif files := _files(given):
        psf = _over_the_sky(_calibration(files, setting), setting, sky)
    else:
        psf = from_widths(given, setting)
    return psf.moved((0, 0), setting.pointing.placement.blur)


def calibration_kind(data: Data, several: bool = False) -> str | None:
    if data.path is None:
        return None
    with open_fits(data) as hdus:
        return kind_of(hdus, data, several)


def kind_of(hdus: fits.HDUList, data: Data, several: bool = False) -> str | None:
    """Of a calibration file, by its content.

    An extension that is asked for is a plain image. So is a lone one, unless there are `several`
    files.
    """
    if ellbeta.TABLE in hdus and data.extension in (None, ellbeta.TABLE):
        return ellbeta.TABLE
    images = [hdu for hdu in hdus if hdu.is_image and any(hdu.shape)]
    if not images and radial_table(hdus):
        return "radial table"
    calibrated = [hdu for hdu in images if len(hdu.shape) == 2 and ogip.is_calibration(hdu.header)]
    return "2D_PSF" if len(calibrated) > (not several) and not data.extension else None


def _files(given: PsfConfig) -> list[Data]:
    return [given.file] if given.file else [each.file for each in given.files or ()]


def _is_calibration(given: PsfConfig, files: Sequence[Data]) -> bool:
    kind = calibration_kind(files[0], len(files) > 1)
    is_for_images = given.center or given.plane or given.denoised
    is_for_images = is_for_images or any(each.at for each in given.files or ())
    if kind and kind != "2D_PSF" and is_for_images:
        raise InputError(
            f"{files[0]}: holds no image, so center, plane, denoise and at do not apply"
        )
    return bool(kind) and not is_for_images


def _calibration(files: Sequence[Data], setting: Setting) -> OffAxisPsf:
    kind, name = calibration_kind(files[0], len(files) > 1), str(files[0])
    if kind == "2D_PSF":
        return ogip.OgipPsf.read(files, setting)
    if len(files) > 1:
        raise InputError(f"{name}: its {kind} covers all energies and places; give it alone")
    with open_fits(files[0]) as hdus:
        if kind == ellbeta.TABLE:
            return ellbeta.Ellbeta.read(hdus[kind], name, setting)
        return RadialPsf.read(hdus, name, setting)


def _over_the_sky(source: OffAxisPsf, setting: Setting, sky: tuple[int, int]) -> Psf:
    if not source.varies:
        return source.at(0, 0)
    if setting.axis is None:
        setting.notes.append(
            f"{setting.key}: taken on axis everywhere, as the header has no RA_PNT; give the "
            "detector's axis for the PSF of each place"
        )
        return source.at(0, 0)
    (axis, origin), pixel = setting.axis, setting.arcsec(source.name)
    told = place_text(setting.grid.reference_index(axis), setting.image.wcs, axis, 1)
    setting.notes.append(f"{setting.key}: the optical axis is at {told}, from {origin}")
    on_sky, last = axis + np.subtract(sky, setting.grid.shape) // 2, np.subtract(sky, 1)
    samples: dict[tuple[float, ...], Psf] = {}

    def sample(place: Sequence[float]) -> Psf:
        if tuple(place) not in samples:
            y, x = (place - on_sky) * pixel / 60
            samples[tuple(place)] = source.at(float(np.hypot(y, x)), float(np.arctan2(y, x)))
        return samples[tuple(place)]

    # A cell is cut in four while the mean of its corners misses the PSF in its middle.
    cells, size = list(product(*np.outer(last, [0, 0.5]))), last / 2
    while cells:
        coarse = []
        for cell in cells:
            corners = [sample(cell + size * step) for step in np.ndindex(2, 2)]
            (mean, middle), _ = on_one_grid([summed(corners, [0.25] * 4), sample(cell + size / 2)])
            if np.abs(mean - middle).sum() / 2 > BETWEEN:
                coarse.append(cell)
        size = size / 2
        values = (len(samples) + 8 * len(coarse)) * max(
            each.image.size for each in samples.values()
        )
        if (size < last / MOST_STEPS).any() or values > MOST_VALUES:
            break
        cells = [cell + size * step for cell in coarse for step in np.ndindex(2, 2)]
    return _told(list(samples.values()), np.array(list(samples)), setting, sky)


def _at_places(
    images: Sequence[ImagePsf], files: Sequence[PlacedFile], setting: Setting, sky: tuple[int, int]
) -> Psf:
    places = np.array(
        [
            setting.index_of(each.at, f"{setting.key}.files") if each.at else image.place
            for each, image in zip(files, images, strict=True)
        ]
    )
    for first, second in combinations(range(len(files)), 2):
        if np.linalg.norm(places[first] - places[second]) < SAME_PLACE:
            raise InputError(
                f"{files[second].file}: lies at the same place as {files[first].file}; give each "
                "as {file: ..., at: position}"
            )
    margin = np.subtract(sky, setting.grid.shape) // 2
    return _told([each.psf for each in images], places + margin, setting, sky)


def _told(psfs: Sequence[Psf], places: np.ndarray, setting: Setting, sky: tuple[int, int]) -> Psf:
    psf, misplaced = interpolated(psfs, places, sky)
    how = "one PSF serves the whole field"
    if isinstance(psf, VaryingPsf):
        how = f"it varies over the field, as a response of rank {len(psf.modes)}"
    cure = "; a smaller field would do better" if misplaced > MISPLACED else ""
    setting.notes.append(
        f"{setting.key}: {how}, which misplaces {misplaced:.1%} of the counts at most{cure}"
    )
    return psf
