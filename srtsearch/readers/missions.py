"""What a mission's files do not say about themselves. docs/inputs.md cites each source."""

import re
from dataclasses import dataclass, replace

from astropy.io import fits

from srtsearch.errors import InputError
from srtsearch.model.profile import Exponential, King, Profile, core_and_wings
from srtsearch.readers.fits_file import header_word


@dataclass(frozen=True, kw_only=True)
class Mission:
    """
    Attributes:
        telescope, instruments: How TELESCOP begins, and how INSTRUME or DETNAM may.
        psf: The on-axis PSF in arcseconds, or its FWHM and half-power diameter.
        gain, offset: Energy in keV is `offset + gain * PI`; None if that is not known.
        frames: Whether it is a CCD, whose dead time does not depend on the count rate.
        dead_seconds: The dead time of one event, where its list shows them all.
        unit: The arcseconds in one of its detector or sky coordinates.
        patterns: The highest PATTERN of a screened event.
        band, pixel: The usual range in keV and a useful pixel in arcseconds, which `init` proposes.
    """

    telescope: str
    instruments: tuple[str, ...] = ("",)
    psf: Profile | tuple[float, float] | None = None
    gain: float | None = None
    offset: float = 0.0
    frames: bool = False
    dead_seconds: float | None = None
    unit: float | None = None
    patterns: int | None = None
    band: tuple[float, float] | None = None
    pixel: float

    @property
    def profile(self) -> Profile | None:
        return core_and_wings(*self.psf) if isinstance(self.psf, tuple) else self.psf


def _ixpe(unit: str, core: tuple[float, float], *king: float) -> Mission:
    psf = Profile((King.gaussian(*core), King(*king)))
    return Mission(
        telescope="IXPE", instruments=(unit,), psf=psf, gain=0.04, band=(2, 8), pixel=2.6
    )


def _ccd(
    telescope: str, instrument: str, gain: float | None, band: tuple[float, float], pixel: float
) -> Mission:
    return Mission(
        telescope=telescope,
        instruments=(instrument,),
        gain=gain,
        frames=True,
        band=band,
        pixel=pixel,
    )


def _xmm(camera: str, radius: float, index: float, patterns: int) -> Mission:
    psf = Profile((King(1, radius, index),))
    return replace(_ccd("XMM", camera, 0.001, (0.3, 10), 2), psf=psf, patterns=patterns, unit=0.05)


# A core through the measured half-count radius, of the ray-traced shape, in the measured wings.
_CHANDRA = Profile((King(1.33, 0.94, 5), King(7.5e-4, 1, 1)))
_ROSAT_HRI = Profile(
    (King.gaussian(0.9638, 2.1858), King.gaussian(0.1798, 3.3), Exponential(0.0009, 31.69))
)

MISSIONS = (
    # Morii et al. (2024). The gain is inferred, and has not been checked against a real header.
    Mission(
        telescope="HITOMI", instruments=("HXI",), psf=(9, 96), gain=0.1, band=(3.6, 70), pixel=1.77
    ),
    # Harrison et al. (2013), as Morii et al. quote it.
    Mission(
        telescope="NUSTAR",
        psf=(18, 58),
        gain=0.04,
        offset=1.6,
        dead_seconds=2.5e-3,
        band=(3, 79),
        pixel=2.46,
    ),
    # ixpeobssim 33.2.1, calibration v013. A file that names no unit gets the middle one.
    _ixpe("DU1", (8.068e-4, 10.954), 1.903e-3, 5.030, 1.393),
    _ixpe("DU3", (5.938e-4, 12.916), 1.051e-3, 7.820, 1.546),
    _ixpe("", (7.691e-4, 12.293), 8.928e-4, 5.964, 1.369),
    # King profiles through the encircled energies of the SAS task eupper.
    _xmm("EMOS", 5.2, 1.51, 12),
    _xmm("EPN", 6.4, 1.67, 4),
    replace(
        _ccd("CHANDRA", "ACIS", 0.0146, (0.5, 7), 0.492), psf=_CHANDRA, offset=-0.0073, unit=0.492
    ),
    Mission(telescope="CHANDRA", instruments=("HRC",), psf=_CHANDRA, unit=0.1318, pixel=0.2636),
    # Starlink's ASTERIX.
    Mission(telescope="ROSAT", instruments=("HRI",), psf=_ROSAT_HRI, pixel=2),
    Mission(telescope="GLAST", instruments=("LAT",), band=(1e5, 1e8), pixel=360),
    _ccd("EROSITA", "", 0.001, (0.2, 5), 4),
    _ccd("SWIFT", "XRT", 0.01, (0.3, 10), 2.36),
    _ccd("SUZAKU", "XIS", 0.00365, (0.5, 10), 8.3),
    _ccd("XRISM", "XTEND", 0.006, (0.5, 10), 3.5),
    _ccd("HITOMI", "SXI", 0.006, (0.5, 10), 3.5),
    _ccd("EP", "WXT", 0.01, (0.5, 4), 66),
    # Its channels differ in width, so only its RMF gives their energies.
    _ccd("EP", "FXT", None, (0.3, 10), 9.6),
)
# By telescope, the keywords and their values that mean a read-out with no image.
TIMING_MODES = (
    ("", "DATAMODE", "TIMING"),
    ("XMM", "DATAMODE", "BURST"),
    ("SWIFT", "DATAMODE", "WINDOWED|WT|LOWRATE|PILEDUP"),
    ("CHANDRA", "DATAMODE", "CC.*"),
    ("CHANDRA", "READMODE", "CONTINUOUS"),
    ("SUZAKU", "CLK_MODE", "P-?SUM"),
    ("SUZAKU", "EDITMODE", "TIMING"),
    ("ASCA", "DATAMODE", "FAST"),
    ("EP", "DATAMODE", "TM"),
)


def timing_mode(header: fits.Header) -> str | None:
    """The keyword and value that say so, if the detector was read out in one dimension."""
    for telescope, key, modes in TIMING_MODES:
        mode = header_word(header, key)
        if header_word(header, "TELESCOP").startswith(telescope) and re.fullmatch(modes, mode):
            return f"{key} {mode}"
    return None


def check_imaging(header: fits.Header, name: str) -> None:
    if mode := timing_mode(header):
        raise InputError(
            f"{name}: {mode} is a timing mode, which records one dimension and no image; give "
            "data of an imaging mode"
        )


def mission_of(header: fits.Header, telescope: str | None = None) -> Mission | None:
    """`telescope` stands in for the header's; it may name an instrument too, as in "xmm epn"."""
    name, _, instrument = (telescope or header_word(header, "TELESCOP")).upper().partition(" ")
    parts = (
        [instrument]
        if telescope and instrument
        else [header_word(header, key) for key in ("INSTRUME", "DETNAM")]
    )
    for mission in MISSIONS:
        if name.startswith(mission.telescope) and (
            any(part.startswith(mission.instruments) for part in parts)
            or (not any(parts) and mission.telescope != "IXPE")
        ):
            return mission
    return None
