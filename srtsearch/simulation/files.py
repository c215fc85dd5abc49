"""The simulated Crab as a user would have it: FITS files and a configuration."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml
from astropy.io import fits

from srtsearch.readers.sky import wcs_header
from srtsearch.simulation import crab
from srtsearch.simulation.events import arf_hdus, event_hdus
from srtsearch.store.atomic import write_files
from srtsearch.store.images import fits_bytes


def write_crab(folder: Path, seed: int = 0, events: bool = False) -> Path:
    """Write all three bands, with their true skies, and return the configuration's path."""
    files = {f"psf-{name}.fits": fits_bytes(_image(crab.psf(name))) for name in crab.LIVETIME}
    bands: dict[str, Any] = {}
    simulations = {band: crab.simulate(band, seed) for band in crab.BANDS}
    for name in crab.LIVETIME if events else ():
        files[f"{name}_bary.evt"] = fits_bytes(*event_hdus(name, simulations, seed))
        files[f"{name}.arf"] = fits_bytes(*arf_hdus(name, simulations))
    for band, simulation in simulations.items():
        truth = _image(simulation.nebula, crab.MARGIN), fits.ImageHDU(simulation.flux, name="FLUX")
        files[f"{band}-truth.fits"] = fits_bytes(*truth)
        bands[band] = {"detectors": {}}
        for name, counts in simulation.counts.items():
            files[f"{band}-{name}.fits"] = fits_bytes(_image(counts.astype(np.int32)))
            background = simulation.background[name]
            bands[band]["detectors"][name] = {
                "counts": f"{band}-{name}.fits",
                "background": background,
            }
    detectors = {
        name: {"psf": f"psf-{name}.fits", "livetime": list(live), "exposure": crab.EXPOSURE[name]}
        for name, live in crab.LIVETIME.items()
    }
    settings = {"source": {"x": 41, "y": 41}, "detectors": detectors, "bands": bands}
    text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
    files["demo.yaml"] = f"# A simulated Crab-like observation.\n{text}".encode()
    write_files({folder / name: content for name, content in files.items()})
    return folder / "demo.yaml"


def _image(values: np.ndarray, margin: int = 0) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU(values, wcs_header(crab.field_wcs(margin)))
    hdu.header["OBJECT"] = "Crab-like nebula (simulated)"
    return hdu
