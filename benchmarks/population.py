"""The survey's simulated scenes: skies, telescopes and point sources, all drawn from a seed.

Only NumPy, SciPy and astropy draw them, so that they do not share the product's faults.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from numpy.random import Generator
from scipy import ndimage, signal, special

FWHM = float(np.sqrt(8 * np.log(2)))
PHASES = 6
# Pixels of sky beyond the field on each side. Their light is scattered into it.
MARGIN = 10
# A star counts as one to be found from this many sigmas.
CLEAR = 8
# What the user may lack of the PSF: that of each place, its blur, or all of it.
LACKS = ("off-axis", "misblurred", "faint-pulse")
# What makes a scene hard: its nebula overfills the image, or the field of an event list that has
# sky beyond; a pulsar dazzles a nebula of the PSF's size; the PSF is left to the pulse.
HARDSHIPS = ("", "overfilled", "sky outside", "dazzled", "no psf")
REAL_SKIES = (
    "casa-bands/soft-truth.fits",
    "crab-sim/soft-truth.fits",
    "casa-bands/hard-truth.fits",
)


@dataclass(frozen=True)
class Telescope:
    """An oval King profile. `core` is the sigma of a Gaussian of its FWHM, in pixels.

    `blur` has the sigmas of a further Gaussian along y and x. Its wings end at `reach` cores.
    """

    pixel = 1.0

    core: float
    index: float = 2.0
    ovality: float = 1.0
    angle: float = 0.0
    blur: tuple[float, float] = (0.0, 0.0)
    reach: float = 12

    def at(self, place: Sequence[float]) -> "Telescope":
        return self

    def seen(self, sky: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(sky, self.psf, "same")

    def image(self, shape: tuple[int, ...], at: tuple[float, ...]) -> np.ndarray:
        """The share of a point's photons in each pixel."""
        return self._sampled(shape, at) / self._whole.sum()

    @property
    def psf(self) -> np.ndarray:
        return self._whole / self._whole.sum()

    @property
    def _reach(self) -> int:
        return int(self.reach * self.core) + 8

    @cached_property
    def _whole(self) -> np.ndarray:
        return self._sampled((2 * self._reach + 1,) * 2, (self._reach,) * 2)

    def _sampled(self, shape: tuple[int, ...], at: tuple[float, ...], fine: int = 5) -> np.ndarray:
        rows, columns = (
            (np.arange(side * fine) + 0.5) / fine - 0.5 - centre
            for side, centre in zip(shape, at, strict=True)
        )
        y, x = np.meshgrid(rows, columns, indexing="ij")
        along, across = _turned(y, x, self.angle)
        radius = FWHM * self.core / 2 / np.sqrt(2 ** (1 / self.index) - 1)
        squared = (along**2 / self.ovality + across**2 * self.ovality) / radius**2
        values = (1 + squared) ** -self.index * (np.maximum(abs(y), abs(x)) < self._reach + 0.5)
        values = ndimage.gaussian_filter(values, np.multiply(self.blur, fine))
        return values.reshape(shape[0], fine, shape[1], fine).mean(axis=(1, 3))


@dataclass(frozen=True)
class OffAxisTelescope:
    """XMM's pn, with its optical axis at an index `(y, x)`, and pixels in arcseconds."""

    axis: tuple[float, float]
    pixel: float

    @property
    def core(self) -> float:
        return self.at(self.axis).core

    def at(self, place: Sequence[float]) -> Telescope:
        y, x = np.subtract(place, self.axis) * self.pixel / 600
        squared, index = y * y + x * x, 1.505
        half_width = 4.98 * np.exp(0.101 * squared) * np.sqrt(2 ** (1 / index) - 1)
        oval = np.exp(0.455 * squared), np.arctan2(y, x) + np.pi / 2
        return Telescope(2 * half_width / FWHM / self.pixel, index, *oval, reach=45)

    def image(self, shape: tuple[int, ...], at: tuple[float, ...]) -> np.ndarray:
        return self.at(at).image(shape, at)

    def seen(self, sky: np.ndarray, step: int = 8) -> np.ndarray:
        """Each block of the sky through the PSF of its middle."""
        image = np.zeros(sky.shape)
        for y, x in product(*(range(0, side, step) for side in sky.shape)):
            part = np.zeros(sky.shape)
            part[y : y + step, x : x + step] = sky[y : y + step, x : x + step]
            image += self.at(np.add((y, x), (step - 1) / 2 - MARGIN)).seen(part)
        return image


@dataclass(frozen=True, eq=False)
class Point:
    """A source at the index `(y, x)`, with its image `[y, x]` summed over phases.

    `sigmas` is its significance to someone who knows all the rest of the scene.
    """

    position: tuple[float, float]
    flux: float
    image: np.ndarray
    sigmas: float


@dataclass(frozen=True, eq=False)
class Scene:
    """`target` is "pulsed", "steady" or "none". Unless there is none, it is the first point.

    `rate` is the counts `[y, x]` without their noise. If the user has an event list, `listed` is
    all its counts, with the field in their middle.
    """

    name: str
    family: str
    telescope: Telescope | OffAxisTelescope
    nebula: np.ndarray
    background: float
    target: str
    points: tuple[Point, ...]
    counts: np.ndarray
    rate: np.ndarray
    hardship: str = ""
    listed: np.ndarray | None = None

    def middle(self) -> "Scene":
        """The field that is half as wide, with the sources in it."""
        corner, size = np.array(self.nebula.shape) // 4, np.array(self.nebula.shape) // 2
        box = tuple(map(slice, corner, corner + size))
        points = tuple(
            replace(each, position=tuple(each.position - corner), image=each.image[box])
            for each in self.points
            if (abs(each.position - corner - (size - 1) / 2) < size / 2).all()
        )
        cut = {name: getattr(self, name)[..., *box] for name in ("nebula", "counts", "rate")}
        return replace(self, points=points, **cut)

    def stars_among(self, sources: np.ndarray) -> tuple[int, int, int]:
        """How many steady sources are clear, how many of those are found, and the false ones."""
        places = np.reshape([each.position for each in self.points], (-1, 1, 2))
        is_near = np.linalg.norm(places - sources, axis=2) < 1.5 * self.telescope.core + 0.5
        is_clear = np.array([each.sigmas >= CLEAR for each in self.points], bool)
        is_clear[:1] &= self.target != "pulsed"
        found = is_near.any(axis=1) & is_clear
        return int(is_clear.sum()), int(found.sum()), int((~is_near.any(axis=0)).sum())

    def write(self, folder: Path, lacks: str | None = None) -> None:
        """The files that a user would bring, and what to set beside `init`'s own choices."""
        folder.mkdir(parents=True, exist_ok=True)
        counts, telescope = (
            self.counts if self.target == "pulsed" else self.counts[0],
            self.telescope,
        )
        header, images, settings = sky_header(counts.shape, telescope.pixel), {}, {}
        if lacks == "off-axis":
            ra, dec = WCS(header).wcs_pix2world([telescope.axis[::-1]], 0)[0]
            header.update(TELESCOP="XMM", INSTRUME="EPN", RA_PNT=ra, DEC_PNT=dec)
        elif lacks == "misblurred":
            images["psf"] = replace(telescope, blur=(0, 0)).psf
        elif isinstance(telescope, OffAxisTelescope):
            files = settings["detectors.det1.psf"] = []
            for y, x in product(*(np.linspace(0, side - 1, 4) for side in counts.shape[-2:])):
                images[name := f"place{len(files)}"] = telescope.at((y, x)).psf
                files.append({"file": str(folder / f"{name}.fits"), "at": {"x": x + 1, "y": y + 1}})
        elif not lacks and self.hardship != "no psf":
            images["psf"] = telescope.psf
        if self.listed is None:
            fits.writeto(folder / "counts.fits", counts.astype(np.int32), header, overwrite=True)
        else:
            table = event_table(photons_of(self.listed), sky_header(self.listed.shape, 1.0))
            table.writeto(folder / "events.fits", overwrite=True)
            settings |= event_settings(self.counts.shape, np.array(self.listed.shape[1:]) // 4)
        for name, psf in images.items():
            header = sky_header(psf.shape, telescope.pixel)
            fits.writeto(folder / f"{name}.fits", psf, header, overwrite=True)
        (folder / "settings.json").write_text(json.dumps(settings))


def draw(
    seed: int,
    number: int,
    data: Path | None = None,
    starless: bool = False,
    lacks: str | None = None,
    needs: str | None = None,
    family: str | None = None,
    hardship: str = "",
) -> Scene:
    """The families take turns, unless one is named. Without `data`, clouds stand for real skies.

    A `starless` scene is the same, but for all its point sources. One whose user `lacks` something
    has what that needs: a telescope that varies, stars and no pulse, or a faint pulse. One that
    `needs` a "target" or "stars" has that.
    """
    random = np.random.default_rng([seed, number])
    family = family or FAMILIES[number % len(FAMILIES)]
    family = "cloud" if family == "real" and not data else family
    is_cut = hardship in ("overfilled", "sky outside")
    shape = tuple((random.integers(64, 97, 2) * (2 if is_cut else 1)).tolist())
    telescope = Telescope(
        core=_spread(random, 0.6, 4),
        index=random.uniform(1.5, 3),
        ovality=random.uniform(1, 1.3),
        angle=random.uniform(0, np.pi),
    )
    if lacks == "off-axis":
        # From 5 to 10 arcminutes off, so that the far corner is still in the field of view.
        pixel, turn = random.uniform(2, 4), random.uniform(0, 2 * np.pi)
        away = random.uniform(300, 600) / pixel * np.array([np.sin(turn), np.cos(turn)])
        telescope = OffAxisTelescope(tuple(np.divide(shape, 2) + away), pixel)
    elif lacks == "misblurred":
        blur = telescope.core * random.uniform(0.3, 1) * random.uniform(0.8, 1.2, 2)
        telescope = replace(telescope, blur=tuple(blur))
    centre = np.divide(shape, 2) + random.uniform(-4, 4, 2)
    y, x = np.indices(np.add(shape, 2 * MARGIN)) - (centre + MARGIN)[:, None, None]
    canvas = Canvas(*_turned(y, x, random.uniform(0, 2 * np.pi)), min(shape) / 2, random, data)

    total = _spread(random, 3e3, 2e6)
    target = str(random.choice(["pulsed", "steady", "none"][: 2 if family == "none" else 3]))
    if lacks == "faint-pulse" or hardship in ("dazzled", "no psf"):
        target = "pulsed"
    elif (lacks == "misblurred" and target == "pulsed") or (needs == "target" and target == "none"):
        target = "steady"
    of_background = _spread(random, 0.005, 0.4)
    of_target = 1.0 if family == "none" else _spread(random, 0.03, 0.8) * (target != "none")
    if hardship == "dazzled" and family != "none":
        of_target = 1 - 1 / (1 + _spread(random, 2, 20))
        sky = _shrunk(
            SKIES[family](canvas), centre + MARGIN, telescope.core * _spread(random, 1, 3)
        )
    else:
        sky = SKIES[family](canvas)
    if hardship == "no psf":
        # A pulse has to show before it can stand for a PSF.
        total = max(total, 3e3 / of_target)
    sky = sky * total * (1 - of_background) * (1 - of_target) / (sky.sum() or 1)
    field = (slice(MARGIN, -MARGIN),) * 2
    background = total * of_background / np.prod(shape)
    rate = telescope.seen(sky)[field].clip(min=0) + background

    places, fluxes = [], []
    if target != "none":
        places.append(centre)
        fluxes.append(total * (1 - of_background) * of_target)
    stars, faintest = random.integers(1, 9) * (random.random() < 0.5), 4
    if lacks == "misblurred":
        stars, faintest = random.integers(4, 9), 15
    elif needs == "stars":
        stars, faintest = random.integers(1, 5), 15
    for _ in range(stars):
        place = random.uniform(2, np.subtract(shape, 3))
        if all(np.hypot(*(place - other)) > 2 * FWHM * telescope.core for other in places):
            places.append(place)
            unit = telescope.image(shape, tuple(place))
            fluxes.append(_flux_at(_spread(random, faintest, 60), unit, rate))
    if starless:
        target, places, fluxes = "none", [], []
    images = [f * telescope.image(shape, tuple(p)) for p, f in zip(places, fluxes, strict=True)]
    rate = rate + sum(images)
    points = tuple(
        Point(tuple(place), flux, image, _sigmas(image, rate - image))
        for place, flux, image in zip(places, fluxes, images, strict=True)
    )
    cube = rate[None]
    if target == "pulsed":
        pulse = (_pulse(random) - 1)[:, None, None] * images[0]
        if lacks == "faint-pulse":
            sigmas = np.sqrt((pulse**2 / rate).sum() / PHASES)
            pulse *= min(_spread(random, 9, 32) / sigmas, 1)
        cube = (rate + pulse) / PHASES
    counts = random.poisson(cube)
    name = f"{seed}-{number}"
    scene = Scene(
        name, family, telescope, sky[field], background, target, points, counts, rate, hardship
    )
    if is_cut:
        return replace(scene.middle(), listed=counts if hardship == "sky outside" else None)
    return scene


def draw_hard(seed: int, number: int, data: Path | None = None) -> Scene:
    """The hardships take turns, as the families do."""
    return draw(seed, number, data, hardship=HARDSHIPS[number % len(HARDSHIPS)])


def _shrunk(sky: np.ndarray, centre: np.ndarray, sigma: float) -> np.ndarray:
    """The same sky, drawn towards the centre until it spreads as far as a Gaussian would."""
    offsets = np.indices(sky.shape) - centre[:, None, None]
    spread = np.sqrt(np.average((offsets**2).mean(axis=0), weights=sky))
    places = (offsets * min(sigma / spread, 1) + centre[:, None, None]).reshape(2, -1)
    edges = [np.arange(side + 1) - 0.5 for side in sky.shape]
    return np.histogram2d(*places, edges, weights=sky.ravel())[0]


@dataclass(frozen=True, eq=False)
class Canvas:
    """Turned coordinates in pixels about the nebula's centre. `half` is half the field's side."""

    along: np.ndarray
    across: np.ndarray
    half: float
    random: Generator
    data: Path | None

    def radius(self, squash: float = 1) -> np.ndarray:
        return np.hypot(self.along, self.across / squash)

    def size(self, low: float, high: float) -> float:
        """A length between these shares of half the field."""
        return self.half * self.random.uniform(low, high)

    def blob(self, sigma: float, at: tuple[float, ...] = (0, 0), squash: float = 1) -> np.ndarray:
        """A Gaussian that sums to 1."""
        image = _bell(np.hypot(self.along - at[0], (self.across - at[1]) / squash), sigma)
        return image / image.sum()

    def lumps(self, slope: float, contrast: float) -> np.ndarray:
        """A log-normal field whose power falls with this slope, down to the pixels."""
        rows, columns = map(np.fft.fftfreq, self.along.shape)
        amplitude = (np.hypot(rows[:, None], columns) + 0.5 / self.half) ** (-slope / 2)
        noise = np.fft.fft2(self.random.normal(size=amplitude.shape))
        waves = np.fft.ifft2(noise * amplitude).real
        return np.exp(contrast * (waves - waves.mean()) / waves.std())


def torus(canvas: Canvas) -> np.ndarray:
    """From a compact core to a ring that fills the field, in a fainter nebula."""
    random = canvas.random
    radius = _spread(random, 2, 0.5 * canvas.half)
    width = max(radius * random.uniform(0.15, 0.5), 1)
    ring = _bell(canvas.radius(random.uniform(0.4, 0.9)) - radius, width)
    ring *= 1 + random.uniform(0, 0.7) * np.tanh(canvas.across / radius)
    halo = canvas.blob(canvas.size(0.2, 0.4), squash=random.uniform(0.7, 1))
    return ring / ring.sum() + _spread(random, 0.3, 8) * halo


def jet(canvas: Canvas) -> np.ndarray:
    """Bent and knotty, with a fainter counter-jet, from a round nebula."""
    random, length = canvas.random, canvas.size(0.5, 0.9)
    aside = canvas.across - random.uniform(-0.3, 0.3) * canvas.along**2 / length
    width = random.uniform(0.8, 2) * (1 + random.uniform(0, 1) * abs(canvas.along) / length)
    beam = _bell(aside, width) * np.exp(-((canvas.along / length) ** 4))
    beam *= np.where(canvas.along > 0, 1, random.uniform(0, 0.5))
    beam *= 1 + random.uniform(0, 0.7) * np.sin(canvas.along / random.uniform(1.5, 4))
    return beam / beam.sum() + _spread(random, 0.3, 3) * canvas.blob(canvas.size(0.12, 0.35))


def cusp(canvas: Canvas) -> np.ndarray:
    """A cluster or a galaxy, which brightens all the way to a core of a pixel or a few."""
    random = canvas.random
    radius = canvas.radius(random.uniform(0.6, 1))
    profile = (1 + (radius / _spread(random, 1, 4)) ** 2) ** -random.uniform(0.5, 1.2)
    return profile * np.exp(-((radius / canvas.size(0.5, 0.9)) ** 2))


def rim(canvas: Canvas) -> np.ndarray:
    """A remnant's thin shell in projection, brighter in places."""
    random, outer = canvas.random, canvas.size(0.4, 0.8)
    inner, radius = outer * random.uniform(0.7, 0.95), canvas.radius(random.uniform(0.8, 1))
    depths = [np.sqrt((each**2 - radius**2).clip(min=0)) for each in (outer, inner)]
    shell = ndimage.gaussian_filter(depths[0] - depths[1], 0.6)
    return shell * canvas.lumps(4, random.uniform(0.2, 0.7))


def knots(canvas: Canvas) -> np.ndarray:
    """Of 1.2 to 4 pixels, whatever the telescope, on a smooth nebula."""
    random, size = canvas.random, canvas.size(0.25, 0.4)
    image = sum(
        _spread(random, 0.2, 1)
        * canvas.blob(
            _spread(random, 1.2, 4), tuple(random.normal(0, 0.8 * size, 2)), random.uniform(1, 1.5)
        )
        for _ in range(random.integers(4, 16))
    )
    return image / image.sum() + _spread(random, 0.5, 4) * canvas.blob(size)


def cloud(canvas: Canvas) -> np.ndarray:
    random = canvas.random
    envelope = np.exp(-((canvas.radius(random.uniform(0.6, 1)) / canvas.size(0.5, 0.8)) ** 3))
    return envelope * canvas.lumps(random.uniform(2.7, 4), random.uniform(0.4, 1))


def real(canvas: Canvas) -> np.ndarray:
    """Chandra's Cas A or Crab, turned and scaled."""
    assert canvas.data
    image = fits.getdata(canvas.data / str(canvas.random.choice(REAL_SKIES)), memmap=False)
    step = len(image) / 2 / canvas.size(0.8, 1.1)
    places = np.array([canvas.along, canvas.across]) * step + len(image) / 2
    return ndimage.map_coordinates(image.astype(float), places, order=1)


def smooth(canvas: Canvas) -> np.ndarray:
    """Without any feature: a broad oval with long or short wings, and a second beside it."""
    random = canvas.random
    radius = canvas.radius(random.uniform(0.7, 1)) / canvas.size(0.3, 0.6)
    index = _spread(random, 1.5, 20)
    oval = (1 + radius**2 / (2 * index)) ** -index
    other = canvas.blob(canvas.size(0.3, 0.6), tuple(random.normal(0, 0.3 * canvas.half, 2)))
    return oval / oval.sum() + random.uniform(0, 0.7) * other


SKIES: dict[str, Callable[[Canvas], np.ndarray]] = {
    **{sky.__name__: sky for sky in (torus, jet, cusp, rim, knots, cloud, real)},
    "none": lambda canvas: np.zeros(canvas.along.shape),
}
FAMILIES = tuple(SKIES)
# It takes no turn in the survey.
SKIES["smooth"] = smooth


def _pulse(random: Generator) -> np.ndarray:
    """The flux in each phase over its mean."""
    turns = (np.arange(PHASES) + 0.5) / PHASES - random.random()
    peak = np.exp(random.uniform(1, 4) * np.cos(2 * np.pi * turns))
    pulsed = random.uniform(0.3, 0.95)
    return 1 - pulsed + pulsed * peak / peak.mean()


def _sigmas(source: np.ndarray, rest: np.ndarray) -> float:
    return float(np.sqrt(2 * special.kl_div(source + rest, rest).sum()))


def _flux_at(sigmas: float, unit: np.ndarray, rest: np.ndarray) -> float:
    fluxes = np.geomspace(1, 1e6, 40)
    return float(np.interp(sigmas, [_sigmas(each * unit, rest) for each in fluxes], fluxes))


def _spread(random: Generator, low: float, high: float) -> float:
    """Even in the logarithm."""
    return float(low * (high / low) ** random.random())


def _turned(y: np.ndarray, x: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def _bell(offset: np.ndarray, sigma: float | np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * (offset / sigma) ** 2)


def sky_header(shape: tuple[int, ...], pixel: float) -> fits.Header:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [280.0, -10.0]
    wcs.wcs.crpix = [(shape[-1] + 1) / 2, (shape[-2] + 1) / 2]
    wcs.wcs.cdelt = [-pixel / 3600, pixel / 3600]
    return wcs.to_header()


def photons_of(counts: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of an event list that has these counts `[p, y, x]`, in a random order."""
    random = np.random.default_rng(0)
    cells = random.permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    indices = np.unravel_index(cells, counts.shape)
    phase, y, x = indices + random.uniform(0.01, 0.99, (3, len(cells)))
    columns = {"X": x + 0.5, "Y": y + 0.5}
    return columns | ({"PULSE_PHASE": phase / len(counts)} if len(counts) > 1 else {})


def event_table(events: dict, sky: fits.Header) -> fits.BinTableHDU:
    columns = [fits.Column(name, "D", array=values) for name, values in events.items()]
    table = fits.BinTableHDU.from_columns(columns, name="EVENTS")
    for axis in (1, 2):
        pairs = (("TCTYP", "CTYPE"), ("TCRVL", "CRVAL"), ("TCRPX", "CRPIX"), ("TCDLT", "CDELT"))
        table.header.update({f"{own}{axis}": sky[f"{key}{axis}"] for own, key in pairs})
    return table


def event_settings(shape: tuple[int, ...], corner: Sequence[int] = (0, 0)) -> dict:
    """What bins an event list into a cube of this shape, whose first pixel has that index."""
    phases, height, width = shape
    y, x = (int(first) + side // 2 + 1 for first, side in zip(corner, shape[1:], strict=True))
    field = {"x": x, "y": y, "size": [width, height], "bin": 1}
    settings = {"events.field": field, "detectors.det1.livetime": 1}
    return settings | ({"phases": phases} if phases > 1 else {})
