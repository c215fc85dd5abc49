"""What a mission's files do not say about themselves. docs/inputs.md cites each source."""

from dataclasses import dataclass

from astropy.io import fits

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
        patterns: The highest PATTERN of a screened event.
        band, pixel: The usual range in keV and a useful pixel in arcseconds, which `init` proposes.
    """

    telescope: str
    instruments: tuple[str, ...] = ("",)
    psf: Profile | tuple[float, float] | None = None
    gain: float | None = None
    offset: float = 0.0
    frames: bool = False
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


def _xmm(camera: str, radius: float, index: float, patterns: int) -> Mission:
    keys = {"gain": 0.001, "frames": True, "patterns": patterns, "band": (0.3, 10), "pixel": 2}
    psf = Profile((King(1, radius, index),))
    return Mission(telescope="XMM", instruments=(camera,), psf=psf, **keys)  # type: ignore[arg-type]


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
    Mission(telescope="NUSTAR", psf=(18, 58), gain=0.04, offset=1.6, band=(3, 79), pixel=2.46),
    # ixpeobssim 33.2.1, calibration v013. A file that names no unit gets the middle one.
    _ixpe("DU1", (8.068e-4, 10.954), 1.903e-3, 5.030, 1.393),
    _ixpe("DU3", (5.938e-4, 12.916), 1.051e-3, 7.820, 1.546),
    _ixpe("", (7.691e-4, 12.293), 8.928e-4, 5.964, 1.369),
    # King profiles through the encircled energies of the SAS task eupper.
    _xmm("EMOS", 5.2, 1.51, 12),
    _xmm("EPN", 6.4, 1.67, 4),
    Mission(
        telescope="CHANDRA",
        instruments=("ACIS",),
        psf=_CHANDRA,
        frames=True,
        band=(0.5, 7),
        pixel=0.492,
    ),
    Mission(telescope="CHANDRA", instruments=("HRC",), psf=_CHANDRA, pixel=0.2636),
    # Starlink's ASTERIX.
    Mission(telescope="ROSAT", instruments=("HRI",), psf=_ROSAT_HRI, pixel=2),
    Mission(telescope="GLAST", instruments=("LAT",), band=(1e5, 1e8), pixel=360),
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
