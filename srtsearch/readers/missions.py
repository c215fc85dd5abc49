"""What event files do not say about themselves."""

from dataclasses import dataclass

from astropy.io import fits


@dataclass(frozen=True)
class Mission:
    """
    Attributes:
        telescope, instruments: The TELESCOP keyword, and how INSTRUME may begin.
        gain, offset: Energy in keV is `offset + gain * PI`; None if there is an ENERGY column.
        band: The usual energy range, in keV.
        pixel, fwhm: A useful pixel size, and the PSF's rough width, in arcseconds. These two
            and `band` only fill in the configuration that `init` proposes.
    """

    telescope: str
    instruments: tuple[str, ...]
    gain: float | None
    offset: float
    band: tuple[float, float]
    pixel: float
    fwhm: float


MISSIONS = (
    # This gain is inferred, and has not been checked against a real header.
    Mission("HITOMI", ("HXI",), 0.1, 0.0, (3.6, 70), 1.77, 10),
    Mission("NUSTAR", ("",), 0.04, 1.6, (3, 79), 2.46, 18),
    Mission("IXPE", ("",), 0.04, 0.0, (2, 8), 2.6, 15),
    Mission("XMM", ("EMOS", "EPN"), 0.001, 0.0, (0.3, 10), 2, 6),
    Mission("CHANDRA", ("ACIS",), None, 0.0, (0.5, 7), 0.492, 0.8),
    Mission("GLAST", ("LAT",), None, 0.0, (1e5, 1e8), 360, 3000),
)


def mission_of(header: fits.Header) -> Mission | None:
    telescope, instrument = (
        str(header.get(k, "")).strip().upper() for k in ("TELESCOP", "INSTRUME")
    )
    for mission in MISSIONS:
        if telescope.startswith(mission.telescope) and (
            not instrument or instrument.startswith(mission.instruments)
        ):
            return mission
    return None
