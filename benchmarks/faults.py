"""What goes wrong with users' data, put into the survey's scenes. All of it is simulated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.random import Generator
from population import (
    FWHM,
    HARDSHIPS,
    PHASES,
    Scene,
    draw,
    event_settings,
    event_table,
    photons_of,
    sky_header,
)
from scipy import ndimage

# One scene in so many has a fault.
EVERY = 3
SECONDS = 10_000.0


@dataclass(frozen=True, eq=False)
class Case:
    """A scene as its user has it.

    Attributes:
        counts: Those of the field.
        psf: What its file holds; None if the user has none.
        seen: The pixels that the detector recorded in full.
        settings: What the user sets beside `init`'s own choices.
        events: The columns of an event list, if the user has that in place of the counts.
    """

    scene: Scene
    fault: str
    counts: np.ndarray
    psf: np.ndarray | None
    seen: np.ndarray
    settings: dict = field(default_factory=dict)
    events: dict | None = None

    @property
    def all_counts(self) -> np.ndarray:
        """With the sky around the field, if the user has that."""
        if self.scene.listed is None:
            return self.counts
        counts = self.scene.listed.copy()
        counts[:, *map(slice, self._corner, self._corner + self.seen.shape)] = self.counts
        return counts

    @property
    def overrides(self) -> dict:
        if self.events is None and self.scene.listed is None:
            return self.settings
        return event_settings(self.counts.shape, self._corner) | self.settings

    @property
    def _corner(self) -> np.ndarray:
        listed = self.scene.listed
        return np.zeros(2, int) if listed is None else np.array(listed.shape[1:]) // 4

    def write(self, folder: Path) -> list[Path]:
        """The files to give to `init`."""
        folder.mkdir(parents=True, exist_ok=True)
        counts, pixel = self.all_counts, self.scene.telescope.pixel
        header = sky_header(counts.shape, pixel)
        if self.events or self.scene.listed is not None:
            files = [folder / "events.fits"]
            event_table(self.events or photons_of(counts), header).writeto(files[0], overwrite=True)
        else:
            files, image = [folder / "counts.fits"], counts if len(counts) > 1 else counts[0]
            fits.writeto(files[0], image.astype(np.int32), header, overwrite=True)
        if self.psf is not None:
            files.append(folder / "psf.fits")
            fits.writeto(files[1], self.psf, sky_header(self.psf.shape, pixel), overwrite=True)
        return files


def case(seed: int, number: int, data: Path | None = None) -> Case:
    """The hardships take turns, and so do the faults, in an order that is drawn anew each round."""
    rounds, turn = divmod(number // EVERY, len(FAULTS))
    fault = list(FAULTS)[np.random.default_rng([seed, rounds, 1]).permutation(len(FAULTS))[turn]]
    fault = "" if number % EVERY else fault
    needs = {"pile-up": "target", "star": "stars"}.get(fault)
    hardship = HARDSHIPS[number % len(HARDSHIPS)]
    scene = draw(seed, number, data, needs=needs, hardship=hardship)
    psf = None if hardship == "no psf" else scene.telescope.psf
    sound = Case(scene, fault, scene.counts, psf, np.ones(scene.nebula.shape, bool))
    return FAULTS[fault](sound, np.random.default_rng([seed, number, 2])) if fault else sound


def wrong_psf(sound: Case, random: Generator) -> Case:
    """A round one, 15 to 45% too wide or as much too narrow, and with other wings."""
    true = sound.scene.telescope
    given = replace(
        true,
        core=true.core * random.uniform(1.15, 1.45) ** random.choice([-1, 1]),
        index=max(true.index + random.uniform(-0.4, 0.4), 1.3),
        ovality=1,
    )
    return replace(sound, psf=given.psf)


def gaps(sound: Case, random: Generator) -> Case:
    """Up to four dead columns and chip gaps. Half of the scenes are rolled; half get an edge."""
    shape, fine = sound.seen.shape, 4
    y, x = (np.indices(np.multiply(shape, fine)) + 0.5) / fine - np.reshape(shape, (2, 1, 1)) // 2
    roll, half = random.uniform(0, np.pi) * random.integers(2), min(shape) / 2
    live = np.ones(y.shape, bool)
    for _ in range(random.integers(1, 5)):
        angle = roll + random.integers(2) * np.pi / 2
        across, along = (x * np.cos(a) + y * np.sin(a) for a in (angle, angle + np.pi / 2))
        start, width = round(random.uniform(-0.7, 0.7) * half), random.choice([1, 1, 2, 3, 5])
        begins = random.choice([-np.inf, random.uniform(-0.5, 0) * half])
        live &= ~((across >= start) & (across < start + width) & (along > begins))
    if random.integers(2):
        angle, radius = random.uniform(0, 2 * np.pi), random.uniform(1.5, 6) * half
        away = radius - random.uniform(0.6, 0.9) * half
        live &= np.hypot(y - away * np.sin(angle), x - away * np.cos(angle)) < radius
    share = live.reshape(shape[0], fine, shape[1], fine).mean(axis=(1, 3))
    return replace(sound, counts=random.binomial(sound.counts, share), seen=share == 1)


def hot_pixels(sound: Case, random: Generator) -> Case:
    """Up to three, each with 30 to 3,000 counts more and at least five times its own."""
    counts, seen = sound.counts.copy(), sound.seen.copy()
    for y, x in random.integers(0, seen.shape, (random.integers(1, 4), 2)):
        extra = max(30 * 100 ** random.random(), 4 * sound.scene.rate[y, x])
        counts[:, y, x] += random.poisson(extra / len(counts), len(counts))
        seen[y, x] = False
    return replace(sound, counts=counts, seen=seen)


def pile_up(sound: Case, random: Generator) -> Case:
    """Photons are lost as the rate in their 3 x 3 pixels rises: 25 to 90% at the peak."""
    rate = ndimage.uniform_filter(sound.scene.rate, 3)
    kept = np.exp(-random.uniform(0.3, 2.3) * rate / rate.max())
    return replace(sound, counts=random.binomial(sound.counts, kept))


def missed_star(sound: Case, random: Generator) -> Case:
    """Only the target is fitted."""
    return replace(sound, settings={"source": "none" if sound.scene.target == "none" else "auto"})


def wrong_background(sound: Case, random: Generator) -> Case:
    """None, up to half of it, or 1.5 to 4 times as much."""
    factor = float(random.choice([0, random.uniform(0.1, 0.5), *random.uniform(1.5, 4, 2)]))
    return replace(sound, settings={"detectors.det1.background": factor * sound.scene.background})


def wander(sound: Case, random: Generator) -> Case:
    """For 5 to 30% of the time, the pointing drifts away by up to 1.5 to 6 FWHMs."""
    counts = sound.all_counts
    phases, height, width = counts.shape
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    phase, y, x = np.unravel_index(random.permutation(cells), counts.shape)
    times, lasts = np.sort(random.random(len(cells))), random.uniform(0.05, 0.3)
    begins = random.choice([0, random.uniform(0, 1 - lasts), 1 - lasts])
    progress = (times - begins) / lasts
    reach = random.uniform(1.5, 6) * FWHM * sound.scene.telescope.core
    away, angle = reach * progress * (progress > 0) * (progress < 1), random.uniform(0, 2 * np.pi)
    # What leaves on one side enters on the other, so that no edge is left bare.
    events = {
        name: (index + random.random(len(cells)) + away * towards) % side + 0.5
        for name, index, towards, side in (
            ("X", x, np.cos(angle), width),
            ("Y", y, np.sin(angle), height),
        )
    }
    events["TIME"] = SECONDS * times
    if phases > 1:
        events["PULSE_PHASE"] = (phase + random.random(len(cells))) / PHASES
    return replace(sound, events=events)


# By the cause that a verdict should name.
FAULTS: dict[str, Callable[[Case, Generator], Case]] = {
    "psf": wrong_psf,
    "gap": gaps,
    "pile-up": pile_up,
    "star": missed_star,
    "background": wrong_background,
    "pointing": wander,
    "hot pixel": hot_pixels,
}
