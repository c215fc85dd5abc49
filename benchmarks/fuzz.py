"""Feeds seeded random texts to the parsers of regions, .par files and configurations.

    python benchmarks/fuzz.py regions --minutes 3

Each text must give a result or one line of `InputError`, within the caps on time and memory.
"""

import argparse
import random
import re
import resource
import signal
import tempfile
import time
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits

from srtsearch import InputError
from srtsearch.config.identity import resolved
from srtsearch.config.loading import load_text, parse_assignments
from srtsearch.config.values import Data
from srtsearch.readers.events.file import EventFile
from srtsearch.readers.events.folding import phase_bins, spin_for
from srtsearch.readers.events.par_file import parse_par
from srtsearch.readers.fits_file import Image
from srtsearch.readers.regions.text import parse_region

SECONDS, BYTES = 10, 2 * 2**30
NUMBERS = [
    *("0", "-0", "1", "-1", "2", "3.5", ".5", "360", "1e-320", "1e308", "1e999", "-1e12", "1D3"),
    *("1e-999999999", "9" * 400, "nan", "inf", "1_0", "0x10", "1,5", "\u22125", "\u0663", "1e-140"),
    *("12:34:56", "99:99:99", "5h34m", "1e140", "10000", "4294967296", "true", "null", "~", ""),
]
MARKS = [*"()[]{},;:#|&*!+-'\"=<>\\/%@`? \t\n\0\u00e9\ufffd", "\n- ", ": ", "&a ", "*a", "<<: "]
SEEDS = {
    "regions": [
        "global color=green include=0\nimage\ncircle(8,9,3) # include=1 text={a;b}\nbox 5 5 4 2 30",
        'fk5;ellipse(83.6,22.0,9",4",30) # background\n-annulus(5:34:24,+22:00:00,0",3",6")',
        "field()-circle(116,218,6)*!(pie(116,218,0,20,0,90)+rect(110,210,120,220))|sector(1,2,3,4)",
        "physical\npanda(116,218,0,90,2,0,20,3)\nepanda(116,218,0,90,2,1,2,8,9,2,1) ||\npoint(1,2)",
        "galactic\npolygon(184.5,-5.8,184.6,-5.8,184.6,-5.7)\nbpanda(184.5,-5.8,0,9,1,0,0,2',2',1)",
        "circle(83.6d,22.0d,8)&\n!elliptannulus(116,218,1,2,3,4,5,6)\nrotbox(116,218,0.1',3p,1r)",
    ],
    "par": [
        "PSRJ J0\nF0 29.7 1 1e-9\nF1 -3.7D-10\nF2 1e-20\nPEPOCH 55000\nSTART 54000\nFINISH 56000",
        "P0 0.089\nP1 125.0\nPEPOCH 55305\nEPHVER 5\nGLEP_1 55100\nGLF0_1 2e-5\nGLF1_1 -1e-13\n"
        "GLPH_1 0.3\nGLF0D_1 1e-7\nGLTD_1 12\nGLF0D2_1 1e-7\nGLTD2_1 2\nGLF2_1 0",
        "F0 6.6\nF12 0\nPEPOCH 55308\nUNITS TCB\nWAVEEPOCH 55308\nWAVE_OM 0.0016 0\n"
        "WAVE1 -1.4 0.5\nWAVE2 1.2 -0.3\nTZRMJD 55304\nJUMP -B 20CM 0 0\nPB 0",
    ],
    "config": [
        *(path.read_text() for path in (Path(__file__).parents[1] / "conf").glob("[bgh]*.yaml")),
        "source: [{ra: 05h34m31s, dec: 22.0}, {l: 184.5, b: -5.7, pulsed: false}]\nphases: 10\n"
        "field: x=3, y=4 (ra=5.0, dec=6.0)\nmargin: 3\npreset: sharp\ndetectors:\n  a: &d\n"
        "    {events: e.evt, psf: {fwhm: 3, hpd: 5}, livetime: {mean: 0.8}, background: 0.1}\n"
        "  b: {<<: *d, exposure: 2, psf: {pulsed: true, on_phases: [0.1, 0.4]}}\n",
        "detectors: {a: {counts: [a.fits, 'b.fits[1]'], psf: mission, livetime: [0.5, 1]}}\n"
        "events: {gain: 0.04, offset: 1, time: [1, 2], ephemeris: {f0: 3, epoch_mjd: 57472.5}}\n"
        "bands: {s: {energy: [1, 2]}, h: {guide: s, detectors: [a]}}\nphases: [[0.8, 1.1]]\n"
        "search: {mu: {min: 1e-3, max: 1, per_decade: 2}, gamma: [0, 1], folds: 3, seed: 1}\n",
    ],
}


def text_for(kind, seed):
    """A valid text, with a few of its words, signs or lines changed, repeated or dropped."""
    draw = random.Random(seed)
    split = re.compile(r"(-?\d[\d.e:-]*\d|\d|\w+|.)", re.S).findall
    parts = split(draw.choice(SEEDS[kind]))
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, how = draw.randrange(len(parts)), draw.random()
        numbers = [index for index, part in enumerate(parts) if part[-1:].isdigit()]
        span = slice(at, at + draw.choice([1, 2, 5, 30]))
        if how < 0.45 and numbers:
            parts[draw.choice(numbers)] = draw.choice(NUMBERS)
        elif how < 0.6:
            parts.insert(
                at, draw.choice(MARKS) * draw.choices([1, 2, 40, 20_000], [40, 5, 5, 1])[0]
            )
        elif how < 0.75:
            other = split(draw.choice(SEEDS[kind]))
            parts[span] = other[draw.randrange(len(other)) :][: draw.choice([1, 2, 5, 30])]
        elif how < 0.85:
            parts[span] = parts[span] * draw.choices([2, 40, 2000], [40, 5, 1])[0]
        else:
            parts[span] = [""]
    return "".join(parts)[: 2**20]


@cache
def image():
    keys = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 83.6, "CRVAL2": 22.0}
    keys |= {"CRPIX1": 8, "CRPIX2": 9, "CDELT1": -2 / 3600, "CDELT2": 2 / 3600}
    keys |= {"LTM1_1": 0.5, "LTM2_2": 0.5, "LTV1": -50, "LTV2": -100}
    return Image(np.zeros((18, 24)), fits.Header(keys), "image")


def read_regions(text, _):
    region = parse_region(text, "r.reg")
    assert region.empty_sky().contains(image()).shape == (18, 24)
    low, high = region.extent(image())
    assert (low <= high).all()
    region.parts()


def read_par(text, folder):
    if not (path := folder / "e.evt").exists():
        table = fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=[1e7, 2e7])])
        table.header.update(MJDREF=55197, TIMEREF="SOLARSYSTEM")
        table.writeto(path)
    spin = spin_for(parse_par(text, "p.par", True, []), EventFile(Data(path)), 0)
    turns = spin.turns(np.array([1e7, 2e7]))
    assert np.isfinite(turns).all()
    assert (phase_bins(turns, np.array([[0, 0.5], [0.5, 1]])) >= 0).all()


def read_config(text, folder):
    # One in four is also tried as an option.
    options = [text.partition("\n")[0].replace(": ", "=", 1)] if len(text) % 4 == 0 else []
    config = load_text(text, folder / "c.yaml", parse_assignments(options))
    assert resolved(config)["bands"]
    assert len(config.recipe().search.lattice)


READERS = {"regions": read_regions, "par": read_par, "config": read_config}


def outcome(kind, seed, folder):
    """ "read" or "refused". Anything else raises, a warning included."""
    try:
        with warnings.catch_warnings(action="error"):
            READERS[kind](text_for(kind, seed), folder)
    except InputError as error:
        assert len(str(error).splitlines()) == 1, "more than one line"
        assert len(str(error)) < 600, "too long a line"
        return "refused"
    return "read"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=READERS)
    parser.add_argument("--minutes", type=float, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    def too_slow(*_):
        raise KeyboardInterrupt(f"over {SECONDS} s")

    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    signal.signal(signal.SIGALRM, too_slow)
    end, seed, slowest, tally = (
        time.monotonic() + 60 * arguments.minutes,
        arguments.seed,
        0,
        Counter(),
    )
    with tempfile.TemporaryDirectory() as folder:
        while (start := time.monotonic()) < end:
            signal.alarm(SECONDS)
            try:
                result = outcome(arguments.kind, seed, Path(folder))
            except (Exception, KeyboardInterrupt) as error:
                result = f"FAILED {type(error).__name__}: {str(error)[:50]!r}"
                if not tally[result]:
                    print(f"seed {seed}: {result}", flush=True)
            signal.alarm(0)
            tally[result] += 1
            seed, slowest = seed + 1, max(slowest, time.monotonic() - start)
    print(f"{arguments.kind}: {tally.total():,} texts, the slowest {slowest:.1f} s: {dict(tally)}")
    return tally.total() - tally["read"] - tally["refused"] > 0


if __name__ == "__main__":
    raise SystemExit(main())
