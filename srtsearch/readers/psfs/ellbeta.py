"""XMM's `XRT?_XPSF` calibration files: an oval King profile and a Gaussian, without the spokes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from srtsearch.errors import InputError
from srtsearch.instrument.profile import King, Profile
from srtsearch.instrument.psf import FWHM_PER_SIGMA, Psf, summed
from srtsearch.readers.psfs.setting import Setting, between
from srtsearch.readers.units import size_in

TABLE = "ELLBETA_PARAMS"


@dataclass(frozen=True, eq=False)
class Ellbeta:
    """Each of the band's `energies` has its share of the photons, its rising angles in arcminutes,
    and for each of those the core, slope, ellipticity, and the Gaussian's FWHM and peak."""

    name: str
    energies: list[tuple[float, np.ndarray, np.ndarray]]
    setting: Setting

    @classmethod
    def read(cls, table: Any, name: str, setting: Setting) -> "Ellbeta":
        rows, columns = table.data, table.columns
        kev = np.array(rows["ENERGY"], float) * (size_in("keV", columns["ENERGY"].unit) or 1e-3)
        angle = size_in("arcmin", columns["THETA"].unit) or 60 * 180 / np.pi
        arcmin, given = angle * np.array(rows["THETA"], float), np.array(rows["PARAMS"], float)
        values = np.pad(given.reshape(len(kev), -1), ((0, 0), (0, 5)))[:, :5]
        if not (len(kev) and (values[:, :2] > 0).all() and (np.abs(values[:, 2]) < 1).all()):
            raise InputError(f"{name}: its {TABLE} hold no core, slope and ellipticity")
        nodes = np.unique(kev)
        shares = setting.spectrum(name).weights(nodes) if len(nodes) > 1 else np.ones(1)
        energies = []
        for node, share in zip(nodes[shares > 0], shares[shares > 0], strict=True):
            angles, first = np.unique(arcmin[kev == node], return_index=True)
            energies.append((share, angles, values[kev == node][first]))
        return cls(name, energies, setting)

    @property
    def varies(self) -> bool:
        return True

    def at(self, arcmin: float, azimuth: float) -> Psf:
        setting, psfs = self.setting, []
        for _, angles, values in self.energies:
            core, slope, ellipticity, fwhm, peak = between(angles, arcmin) @ values
            # The file's lengths are along the long axis, and a profile's are the mean of both.
            shrink = np.sqrt(1 - ellipticity)
            terms = [King(1, core * shrink, slope)]
            if fwhm > 0 and peak > 0:
                terms.append(King.gaussian(peak, fwhm * shrink / FWHM_PER_SIGMA))
            oval = shrink**-2, azimuth + np.pi / 2
            pixel = setting.arcsec(self.name)
            psfs.append(Profile(tuple(terms)).psf(pixel, setting.reach, setting.offset, *oval))
        return summed(psfs, [share for share, *_ in self.energies])
