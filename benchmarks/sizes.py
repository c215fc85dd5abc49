"""Speed and memory at real sizes: the rows of speed.py for wide fields, phases and sources."""

import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import yaml
from astropy.io import fits
from scipy import ndimage, signal

from srtsearch import limits
from srtsearch.config.loading import load_config
from srtsearch.kernels.backend import CPU
from srtsearch.loading.band import load_band
from srtsearch.search.evaluator import Evaluator
from srtsearch.search.trial import Pair, Task
from srtsearch.simulation import crab
from srtsearch.steps.searches import workload

Rows = Iterator[list[str]]
TURNS = 3
CAP = 3 * 2**30


def field(side: int, phases: int = 1, detectors: int = 1, sources: int = 1) -> dict:
    """The simulated nebula stretched over a field, with a pulsar, at four photons a pixel."""
    random, psf = np.random.default_rng(0), crab.psf("hxi1")
    nebula = crab.simulate("soft").nebula[10:-10, 10:-10]
    sky, point = ndimage.zoom(nebula, side / crab.FIELD, order=1), np.zeros((side, side))
    sky *= 3 / sky.mean()
    places = [(side // 2, side // 2), *random.integers(5, side - 5, (sources - 1, 2)).tolist()]
    point[places[0]] = 0.9 * side**2
    for y, x in places[1:]:
        sky[y, x] += 300
    steady, pulsed = (signal.fftconvolve(each, psf, "same").clip(0) for each in (sky, point))
    profile = 1 + 0.9 * np.cos(2 * np.pi * np.arange(phases) / phases) * (phases > 1)
    rate = (steady + 0.1 + profile[:, None, None] * pulsed) / phases
    cubes = {f"d{n}": random.poisson(rate).astype(np.int32) for n in range(detectors)}
    return {
        "preset": "sharp",
        "source": [{"x": x + 1, "y": y + 1, "pulsed": not n} for n, (y, x) in enumerate(places)],
        "detectors": {n: {"counts": c, "psf": psf, "background": 0.1} for n, c in cubes.items()},
    }


def rebinned(settings: dict, phases: int) -> dict:
    """The same photons in fewer phases."""
    detectors = {
        name: each
        | {"counts": each["counts"].reshape(phases, -1, *each["counts"].shape[1:]).sum(1)}
        for name, each in settings["detectors"].items()
    }
    return settings | {"detectors": detectors}


def written(settings: dict, folder: Path) -> Path:
    folder.mkdir()
    settings = deepcopy(settings)
    for name, detector in settings["detectors"].items():
        for key in ("counts", "psf"):
            fits.writeto(folder / f"{name}-{key}.fits", detector[key])
            detector[key] = f"{name}-{key}.fits"
    (folder / "field.yaml").write_text(yaml.safe_dump(settings))
    return folder / "field.yaml"


def timed(*arguments: object, code: Path | None = None, cores: int = 2) -> float:
    """Seconds of a command, of this checkout or of another one's `code`."""
    chosen, began = sorted(os.sched_getaffinity(0))[:cores], time.perf_counter()
    subprocess.run(
        [sys.executable, "-P", "-m", "srtsearch", *map(str, arguments)],
        env=os.environ | ({"PYTHONPATH": str(code)} if code else {}),
        preexec_fn=lambda: os.sched_setaffinity(0, chosen),
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began


def whole_process(config: Path, out: Path, *options: str) -> tuple[float, float]:
    """Seconds and peak gigabytes of `srtsearch run` and all its children, into a new folder."""
    return with_memory("run", config, f"--out={out}", *options)


def with_memory(*arguments: object, code: Path | None = None) -> tuple[float, float]:
    """The same of any command, of this checkout or of another one's `code`."""
    command = [sys.executable, "-P", "-m", "srtsearch", *map(str, arguments)]
    quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
    environment = os.environ | ({"PYTHONPATH": str(code)} if code else {})
    began, peak = time.perf_counter(), 0
    with psutil.Popen(command, env=environment, **quiet) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)
    if process.returncode:
        raise RuntimeError(f"failed: {command}")
    return time.perf_counter() - began, peak / 1e9


def in_turns(*commands: Callable[[int], object]) -> np.ndarray:
    """The median result of each. They take turns, because a shared machine's pace drifts."""
    return np.median([[command(turn) for command in commands] for turn in range(TURNS)], axis=0)


def paper_rows(config: Path, release: Path, scratch: Path) -> Rows:
    """The paper's grid, and one small fit, in turns with a release's. Its first turn compiles."""
    small = written(field(64), scratch / "small")
    commands = {
        "The 605-trial sweep": ("run", config, "--band=soft", "--set=compute.device=cpu"),
        "One `fit` of 64 x 64 pixels": ("fit", small, "--mu=3", "--gamma=0"),
    }
    for label, words in commands.items():
        turns = [
            [
                timed(*words, f"--out={tempfile.mkdtemp(dir=scratch)}", code=e)
                for e in (None, release)
            ]
            for _ in range(2 * TURNS)
        ]
        ours, theirs = np.median(turns[1:], axis=0)
        yield [label, f"{ours:.1f} s", f"the release's {theirs:.1f} s", f"{ours / theirs:.2f}x", ""]


def sharp_rows(data: Path, release: Path, scratch: Path) -> Rows:
    crab = data / "crab-sim"
    cases = {
        "the Crab's soft band": [crab / "soft-hxi1.fits", crab / "psf-hxi1.fits"],
        "the Crab's three bands": [*crab.glob("*-hxi?.fits")],
        "Sgr A*": [*(data / "chandra-sgra").glob("*.gz")],
    }

    def init_and_run(files: list[Path], code: Path | None, _: int) -> tuple[float, float]:
        folder = Path(tempfile.mkdtemp(dir=scratch))
        init = with_memory("init", *files, f"--output={folder / 'c.yaml'}", code=code)
        run = with_memory("run", folder / "c.yaml", f"--out={folder}", code=code)
        return init[0] + run[0], max(init[1], run[1])

    for name, files in cases.items():
        now, then = in_turns(*(partial(init_and_run, files, code) for code in (None, release)))
        cells = ["{:.1f} s, {:.2f} GB".format(*each) for each in (now, then)]
        ratios = "{:.2f}x time, {:.2f}x memory".format(*now / then)
        yield [f"`init` and `run` on {name}", cells[0], f"the release: {cells[1]}", ratios, ""]


def uncertainty_rows(release: Path, scratch: Path) -> Rows:
    """On the tutorial's data, as each release's `init` sets them up. Timed once, being long."""
    timed("simulate", data := scratch / "tutorial")
    (par := data / "crab.par").write_text("P0 0.0337204626\nPEPOCH 57472.5\n")
    field = "{ra: 83.6332208, dec: 22.0144614, size: 80}"
    choices = ("--set=bands.all.energy=[15, 30]", f"--set=events.field={field}")
    seconds = []
    for name, code in (("now", None), ("then", release)):
        config = data / f"{name}.yaml"
        timed("init", *data.glob("*_bary.evt"), par, f"--output={config}", code=code)
        timed("run", config, *choices, f"--out={data / name}", code=code)
        seconds.append(timed("uncertainty", data / name / f"{name}-grid", code=code))
    now, then = seconds
    cells = [f"{now:.0f} s", f"the release: {then:.0f} s", f"{now / then:.2f}x time", ""]
    yield ["`uncertainty` on the tutorial's data", *cells]


def wide_rows(release: Path, scratch: Path) -> Rows:
    config = written(field(1024), scratch / "wide")
    fit = ("fit", config, "--mu=10", "--gamma=0", f"--out={scratch}", "--set=analysis.report=false")
    two, one, then = in_turns(
        lambda _: timed(*fit),
        lambda _: timed(*fit, cores=1),
        lambda _: timed(*fit, "--name=then", code=release),
    )
    for label, baseline, seconds in (
        ("One sharp fit, 1024 x 1024", "the release", then),
        ("The same, on two cores", "one", one),
    ):
        yield [
            label,
            f"{two:.1f} s",
            f"{baseline}: {seconds:.1f} s",
            f"{two / seconds:.2f}x time",
            "",
        ]


def first_trials(settings: dict, traced: bool = False) -> Iterator[float]:
    """After a worker's first trial of each fold: its seconds so far, or its arrays' peak MB."""
    config = load_config(settings)
    work = workload([(load_band(config, "all"), config.recipe())], config.search)
    evaluator, seconds = Evaluator(work, CPU), 0.0
    if traced:
        tracemalloc.start()
    for fold in range(5):
        seconds += evaluator.run(Task("all", Pair(10, 0), fold), None)[0].seconds
        yield tracemalloc.get_traced_memory()[1] / 1e6 if traced else seconds
    tracemalloc.stop()


def many_rows(scratch: Path) -> Rows:
    many = field(224, 48, 3)
    cases = (many, rebinned(many, 3))
    slow, quick = in_turns(*(lambda _, each=each: max(first_trials(each)) for each in cases))
    large, small = (max(first_trials(each, True)) for each in cases)
    yield [
        *("48 phases, 224 x 224 x 3: each fold's first trial", f"{slow:.1f} s, {large:.0f} MB"),
        f"3 phases: {quick:.1f} s, {small:.0f} MB",
        *(f"{slow / quick:.2f}x time, {large / small:.2f}x memory", ""),
    ]
    configs = [written(each, scratch / f"phases-{n}") for n, each in enumerate(cases)]
    (slow, large), (quick, small) = in_turns(
        *(lambda turn, c=c: whole_process(c, c.parent / f"runs-{turn}") for c in configs)
    )
    yield [
        *("The same, the whole sweep", f"{slow:.1f} s, {large:.2f} GB"),
        f"3 phases: {quick:.1f} s, {small:.2f} GB",
        *(f"{slow / quick:.2f}x time, {large / small:.2f}x memory", ""),
    ]
    first, *_, last = first_trials(field(256, 32, 3), True)
    label = "A worker after five folds, 256 x 256 x 32 x 3"
    yield [label, f"{last:.0f} MB", f"after one: {first:.0f} MB", f"{last / first:.2f}x", ""]
    slow, quick = in_turns(
        *(lambda _, n=n: max(first_trials(field(224, 1, 1, n))) for n in (50, 1))
    )
    yield ["50 point sources", f"{slow:.1f} s", f"one: {quick:.1f} s", f"{slow / quick:.2f}x", ""]


def limit_rows(scratch: Path) -> Rows:
    """`fit` at each stated limit, with its address space capped."""
    cases = {
        f"{limits.FIELD_SIDE} pixels a side": ((1, limits.FIELD_SIDE, limits.FIELD_SIDE), {}),
        f"{limits.CUBE_VALUES:,} values": ((200, 500, 500), {}),
        f"{limits.PHASES} phases": ((limits.PHASES, 48, 48), {}),
        f"a margin of {limits.MARGIN}": ((1, 48, 48), {"margin": limits.MARGIN}),
        f"{limits.SOURCES} sources": (
            (1, 128, 128),
            {
                "source": [
                    {"x": 4 + n % 15 * 8, "y": 4 + n // 15 * 8} for n in range(limits.SOURCES)
                ]
            },
        ),
    }
    for number, (label, (shape, top)) in enumerate(cases.items()):
        detector = {"counts": np.ones(shape, np.uint8), "psf": crab.psf("hxi1")}
        config = written({"detectors": {"a": detector}, **top}, scratch / f"limit-{number}")
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "srtsearch", "fit", config, "--mu=1", "--gamma=0"],
            cwd=config.parent,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
            capture_output=True,
            text=True,
        )
        outcome = {0: "runs", 2: "refused"}.get(done.returncode, f"FAILS: {done.stderr[-80:]}")
        yield [
            f"Under 3 GB: {label}",
            f"{outcome}, {time.perf_counter() - began:.0f} s",
            "",
            "",
            "",
        ]
