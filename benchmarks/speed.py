"""Every speed and memory figure, each beside its baseline from the same run.

python benchmarks/speed.py [--data FOLDER] [--release CHECKOUT] [--only PART...]
"""

import os
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import baselines
import numpy as np
import sizes
from astropy.io import fits
from common import crab_config, parser, print_table
from scipy import ndimage, signal

import srtsearch
from srtsearch import SrtsearchError, sweeps
from srtsearch.analysis.comparison import relative_distance
from srtsearch.cluster.session import ray_session
from srtsearch.config.loading import load_config
from srtsearch.data.observation import Observation
from srtsearch.environment import variables
from srtsearch.kernels.backend import gpu_backend
from srtsearch.loading.band import load_band
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.readers.cubes import CubeReader
from srtsearch.report.overview import summarise
from srtsearch.simulation import crab
from srtsearch.simulation.events import EPOCH_MJD, PERIOD, event_hdus
from srtsearch.solvers import newton
from srtsearch.steps.conclude import conclude
from srtsearch.store.folder import SweepFolder

Rows = Iterator[list[str]]
papers_sweep = cache(baselines.papers_sweep_seconds)


def median_seconds(work: Callable[[], object], repeat: int = 5) -> float:
    return float(np.median(timeit.repeat(work, number=1, repeat=repeat)))


def sweep_row(label: str, config: Path, out: Path, *options: str) -> list[str]:
    options = ("--band=soft", "--set=compute.device=cpu", *options)
    ((seconds, gigabytes),) = sizes.in_turns(
        lambda turn: sizes.whole_process(config, out / str(turn), *options)
    )
    (sweep,) = sweeps(out / "0").values()
    trials, truth = sweep.trials("soft"), fits.getdata(config.with_name("soft-truth.fits"))
    error = relative_distance(fits.getdata(sweep.path / "soft/result.fits"), truth[10:-10, 10:-10])
    return [
        f"{label}: {len(trials)} trials, mu = {sweep.selection('soft')['mu']:g}, error {error:.3f}",
        f"{seconds:.1f} s, {gigabytes:.1f} GB",
        f"{papers_sweep() / 3600:.1f} h",
        f"{papers_sweep() / seconds:,.0f}x faster",
        f"{sum(trial['passes'] for trial in trials):,}",
    ]


def sweep_rows(config: Path, scratch: Path) -> Rows:
    yield sweep_row("Grid sweep", config, scratch / "grid")
    yield sweep_row("Bayesian sweep", config, scratch / "bayes", "--method=bayes")
    yield sweep_row("Sharp sweep", config, scratch / "sharp", "--set=preset=sharp")
    folder = SweepFolder(next((scratch / "grid/0").glob("*-grid")))
    band = load_band(load_config(config), "soft")

    def finish(report: bool) -> float:
        recipe = load_config(config, {"analysis.report": report}).recipe()
        return median_seconds(
            lambda: (conclude(folder, band, recipe), summarise(folder, recipe.analysis.report)), 3
        )

    without, including = finish(False), finish(True)
    yield [
        "Results with the report",
        f"{including:.1f} s",
        f"{without:.1f} s without",
        f"+{including - without:.1f} s",
        "",
    ]


def compiling_rows(config: Path, scratch: Path) -> Rows:
    run = ("run", config, "--band=soft", "--set=preset=sharp")
    with variables({"NUMBA_CACHE_DIR": str(scratch / "compiled")}):
        first, second = (sizes.timed(*run, f"--out={scratch}/{n}") for n in ("first", "second"))
    label = "The first sweep after installing"
    yield [label, f"{first:.1f} s", f"the second {second:.1f} s", f"+{first - second:.1f} s", ""]


def fit_rows(config: Path, scratch: Path) -> Rows:
    observation = load_band(load_config(config), "soft").observation
    for mu in (1e-3, 1e-5, 1e-7, 1e-9):
        solution = newton.solve(Cost(Problem(observation), mu, 1e-9))
        ours = median_seconds(lambda mu=mu: newton.solve(Cost(Problem(observation), mu, 1e-9)))
        target = solution.cost + (0.1 if mu <= 1e-8 else 0.01)
        theirs, passes = sorted(baselines.lbfgsb(observation, mu, 1e-9, target) for _ in range(3))[
            1
        ]
        yield [
            *(f"Cold fit, mu = {mu:g}", f"{ours:.3f} s", f"L-BFGS-B {theirs:.2f} s"),
            *(f"{theirs / ours:.1f}x faster", f"{solution.passes} against {passes}"),
        ]
    each, shapes = ours / solution.passes, ((135, 135), (100, 100))
    for label, name, bare in (
        ("One pass", "its FFTs in SciPy", baselines.bare_fft_seconds(*shapes)),
        ("The same", "its compiled FFTs", baselines.compiled_fft_seconds(*shapes)),
    ):
        yield [
            label,
            f"{1e3 * each:.2f} ms",
            f"{name} {1e3 * bare:.2f} ms",
            f"{each / bare:.1f}x",
            "",
        ]


def overhead_rows(config: Path, scratch: Path) -> Rows:
    with ray_session("local") as folder:
        import overhead

        empty = overhead.empty_tune_trial(folder, 605)
        few, many = (
            overhead.our_trial(folder, load_config(config), count) for count in (605, 6050)
        )
    yield [
        "Overhead per trial",
        f"{1e3 * few:.1f} ms",
        f"empty Tune trial {1e3 * empty:.1f} ms",
        f"{few / empty:.1f}x",
        "",
    ]
    yield ["The same, 6,050 trials", f"{1e3 * many:.1f} ms", "605 trials", f"{many / few:.2f}x", ""]


def enlarged(side: int) -> Observation:
    """The simulated nebula stretched over a field of this side, at the same counts per pixel."""
    simulation, psf = crab.simulate("soft"), crab.psf("hxi1")
    sky = ndimage.zoom(simulation.nebula[10:-10, 10:-10], side / crab.FIELD, order=1)
    cube = np.repeat(sky[None], crab.PHASES, axis=0)
    cube[:, side // 2, side // 2] += simulation.flux
    rate = signal.fftconvolve(cube, psf[None], "same", axes=(1, 2)).clip(min=0)
    counts = np.random.default_rng(0).poisson(rate * simulation.counts["hxi1"].mean() / rate.mean())
    source = {"x": side // 2 + 1, "y": side // 2 + 1}
    settings = {
        "source": source,
        "detectors": {"a": {"counts": counts, "psf": psf, "background": 0.002}},
    }
    return load_band(load_config(settings), "all").observation


def size_rows(config: Path, scratch: Path) -> Rows:
    measured = []
    for observation in (enlarged(80), enlarged(253)):
        seconds = median_seconds(lambda o=observation: newton.solve(Cost(Problem(o), 1e-5, 1e-9)))
        tracemalloc.start()
        passes = newton.solve(Cost(Problem(observation), 1e-5, 1e-9)).passes
        measured.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6, passes))
        tracemalloc.stop()
    small, large = measured
    yield [
        "Ten times the pixels, mu = 1e-05",
        *(f"{seconds:.2f} s, {megabytes:.0f} MB" for seconds, megabytes, _ in (large, small)),
        f"{large[0] / small[0]:.1f}x time, {large[1] / small[1]:.1f}x memory",
        f"{large[2]} against {small[2]}",
    ]


def event_rows(config: Path, scratch: Path) -> Rows:
    simulation = crab.simulate("soft", scale=1e7 / crab.BANDS["soft"].counts)
    fits.HDUList(list(event_hdus("hxi1", {"soft": simulation}, 0))).writeto(
        path := scratch / "e.evt"
    )
    events = {
        "field": {"ra": crab.RA, "dec": crab.DEC},
        "ephemeris": {"period": PERIOD, "epoch_mjd": EPOCH_MJD},
    }
    settings = load_config(
        {
            "detectors": {"a": {"events": path}},
            "events": events,
            "bands": {"all": {"energy": [3, 20]}},
        }
    )
    seconds = median_seconds(lambda: CubeReader(settings).read("all"), 3)
    tracemalloc.start()
    CubeReader(settings).read("all")
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()

    def histogram() -> None:
        table = fits.getdata(path)
        np.histogramdd([table["TIME"] / PERIOD % 1, table["Y"], table["X"]], (10, 80, 80))

    plain = median_seconds(histogram, 3)
    yield [
        "Binning ten million events",
        f"{seconds:.1f} s, {megabytes:.0f} MB",
        f"histogramdd {plain:.1f} s",
        f"{seconds / plain:.1f}x",
        "",
    ]


def gpu_rows(config: Path, scratch: Path) -> Rows:
    try:
        gpu_backend()
    except SrtsearchError:
        yield ["Grid sweep on the GPU", "not measured: no GPU", "", "", ""]
    else:
        yield sweep_row(
            "Grid sweep on the GPU", config, scratch / "gpu", "--set=compute.device=gpu"
        )


PARTS = {
    "sweeps": sweep_rows,
    "compiling": compiling_rows,
    "fits": fit_rows,
    "size": size_rows,
    "events": event_rows,
    "overhead": overhead_rows,
    "gpu": gpu_rows,
    "many": lambda config, scratch: sizes.many_rows(scratch),
    "limits": lambda config, scratch: sizes.limit_rows(scratch),
    "paper": lambda config, scratch: sizes.paper_rows(config, arguments.release, scratch),
    "wide": lambda config, scratch: sizes.wide_rows(arguments.release, scratch),
    "uncertainty": lambda config, scratch: sizes.uncertainty_rows(arguments.release, scratch),
    "sharp": lambda config, scratch: sizes.sharp_rows(arguments.data, arguments.release, scratch),
}

if __name__ == "__main__":
    options = parser(__doc__, PARTS)
    options.add_argument("--release", type=Path, help="a checkout of a release")
    arguments = options.parse_args()
    lacking = set() if arguments.data else {"sharp"}
    if not arguments.release:
        lacking = {"paper", "wide", "sharp", "uncertainty"}
    arguments.only = [part for part in arguments.only if part not in lacking]
    if hasattr(os, "sched_setaffinity") and arguments.only != ["gpu"]:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as folder:
        path = crab_config(arguments.data, Path(folder)).resolve()
        # Only the row on compiling is to pay for it.
        srtsearch.fit(sizes.field(64), 10, 0, out=None)
        rows = (row for part in arguments.only for row in PARTS[part](path, Path(folder)))
        print_table(["Work", "srtsearch", "Baseline", "Ratio", "Passes"], rows)
