"""A Crab-like pulsar and nebula as Hitomi's HXI would see them, after Morii et al. (2024)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.signal import fftconvolve

FIELD, MARGIN, PHASES = 80, 10, 10
PIXEL_ARCSEC = 1.77
RA, DEC = 83.6332208, 22.0144614
# The direction of the jet, in degrees clockwise from north.
AXIS_ANGLE = 54.0
# The paper's Table 3.
LIVETIME = {
    "hxi1": (0.751, 0.782, 0.784, 0.784, 0.783, 0.754, 0.741, 0.774, 0.768, 0.742),
    "hxi2": (0.736, 0.768, 0.770, 0.770, 0.769, 0.737, 0.726, 0.759, 0.754, 0.726),
}
EXPOSURE = {"hxi1": 1.0, "hxi2": 0.93}


@dataclass(frozen=True)
class BandModel:
    """HXI-1's total counts (the paper's Table 1), and each detector's background counts."""

    energy: tuple[float, float]
    counts: int
    background: dict[str, int]
    pulsar_share: float
    size: float


BANDS = {
    "soft": BandModel((3.6, 15), 1_696_836, {"hxi1": 11}, 0.11, 1.0),
    "medium": BandModel((15, 30), 223_323, {"hxi1": 9, "hxi2": 10}, 0.14, 0.9),
    "hard": BandModel((30, 70), 43_878, {"hxi1": 40, "hxi2": 40}, 0.17, 0.8),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """The true sky with its margin, the true flux per phase, and each detector's counts."""

    nebula: np.ndarray
    flux: np.ndarray
    counts: dict[str, np.ndarray]
    background: dict[str, float]


def simulate(
    band: str, seed: int = 0, sky: np.ndarray | None = None, scale: float = 1
) -> Simulation:
    """Draw a band's counts. `sky` replaces the torus and jet; `scale` multiplies the counts."""
    model = BANDS[band]
    nebula = torus_and_jet(model.size) if sky is None else sky
    nebula = nebula * (1 - model.pulsar_share) / nebula.sum()
    flux = pulse_profile((np.arange(20 * PHASES) + 0.5) / (20 * PHASES)).reshape(PHASES, -1).mean(1)
    flux *= model.pulsar_share / flux.mean()
    brightness = scale * model.counts / expected_counts("hxi1", nebula, flux, 0).sum()
    nebula, flux = brightness * nebula, brightness * flux
    random = np.random.default_rng([seed, list(BANDS).index(band)])
    background = {detector: total / FIELD**2 for detector, total in model.background.items()}
    counts = {
        detector: random.poisson(expected_counts(detector, nebula, flux, level))
        for detector, level in background.items()
    }
    return Simulation(nebula, flux, counts, background)


def settings(simulation: Simulation) -> dict[str, Any]:
    """The configuration that fits a simulation, with arrays in place of files."""
    detectors = {
        name: {
            "counts": fits.PrimaryHDU(counts, field_wcs().to_header()),
            "psf": psf(name),
            "livetime": LIVETIME[name],
            "exposure": EXPOSURE[name],
            "background": simulation.background[name],
        }
        for name, counts in simulation.counts.items()
    }
    return {"source": {"x": 41, "y": 41}, "detectors": detectors}


def expected_counts(
    detector: str, nebula: np.ndarray, flux: np.ndarray, background: float
) -> np.ndarray:
    """`[p, y, x]`, by SciPy's convolution, so that it does not share the model's faults."""
    kernel, inner = psf(detector), slice(MARGIN, -MARGIN)
    steady = fftconvolve(nebula, kernel, mode="same")[inner, inner].clip(min=0)
    rate = EXPOSURE[detector] * (steady + flux[:, None, None] * kernel[:-1, :-1]) + background
    return rate * np.reshape(LIVETIME[detector], (-1, 1, 1)) / PHASES


def torus_and_jet(size: float = 1.0) -> np.ndarray:
    """An inclined ring, brighter on its near side, with a bent jet, in a faint halo."""
    length = FIELD + 2 * MARGIN
    y, x = (np.indices((length, length)) - length // 2) * PIXEL_ARCSEC / size
    angle = np.radians(AXIS_ANGLE)
    along, across = x * np.sin(angle) + y * np.cos(angle), x * np.cos(angle) - y * np.sin(angle)
    radius = np.hypot(across, (along - 3) / 0.5)
    torus = _bell(radius - 36, 9) * (1 + 0.55 * np.tanh(along / 14))
    inner_ring = 0.45 * _bell(radius - 14, 4)
    jet = 0.55 * _bell(across + 0.004 * along**2 * (along < 0), 3.5) * _bell(along + 27, 15)
    counter_jet = 0.2 * _bell(across, 4) * _bell(along - 38, 9)
    halo = 0.4 * np.exp(-((np.hypot(across / 50, along / 44)) ** 3))
    return torus + inner_ring + jet + counter_jet + halo


def pulse_profile(phase: np.ndarray) -> np.ndarray:
    """Two peaks 0.4 apart with a bridge between them, over a faint floor."""
    peaks = ((0.61, 0.035, 1.0), (0.99, 0.06, 0.55), (0.82, 0.11, 0.17))
    pulses = [height * _bell((phase - at + 0.5) % 1 - 0.5, width) for at, width, height in peaks]
    return 0.01 + np.sum(pulses, axis=0)


def psf(detector: str) -> np.ndarray:
    """A core of about 9 arcseconds FWHM in broad, slightly oval wings; 81 x 81, sum 1."""
    y, x = np.indices((FIELD + 1, FIELD + 1)) - FIELD // 2
    core, skew = (2.3, 0.15) if detector == "hxi1" else (2.1, -0.2)
    squared = x * x + y * y + skew * x * y
    image = (1 + squared / core**2) ** -1.1 + 0.075 * (1 + squared / 18**2) ** -1.3
    return image / image.sum()


def field_wcs(margin: int = 0) -> WCS:
    """North is up, east is left, and the pulsar is at pixel (41, 41)."""
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
    wcs.wcs.crpix = [FIELD // 2 + 1 + margin] * 2
    wcs.wcs.cdelt = [-PIXEL_ARCSEC / 3600, PIXEL_ARCSEC / 3600]
    return wcs


def _bell(offset: np.ndarray, sigma: float) -> np.ndarray:
    return np.exp(-0.5 * (offset / sigma) ** 2)
