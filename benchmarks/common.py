"""What the benchmarks share."""

import argparse
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

from srtsearch.analysis.band import CalibratedBand
from srtsearch.analysis.result import Deconvolution
from srtsearch.config.recipe import BandRecipe
from srtsearch.config.schema import Config
from srtsearch.kernels.backend import CPU
from srtsearch.loading.band import load_band
from srtsearch.search.closing import Goal
from srtsearch.search.evaluator import Evaluator
from srtsearch.search.grid import GridOpening
from srtsearch.search.groundwork import Groundwork
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.search import Search
from srtsearch.search.trial import Trial
from srtsearch.simulation.files import write_crab
from srtsearch.steps.conclude import decide
from srtsearch.steps.sweep import make_search, workload


def parser(description: str | None, parts: Iterable[str]) -> argparse.ArgumentParser:
    logging.getLogger("srtsearch").setLevel(logging.ERROR)
    threadpool_limits(1)
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    result.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SRTSEARCH_TEST_DATA"),
        help="the folder of reference data; without it the project's simulation is used",
    )
    return result


def scene_parser(description: str | None, scenes: int, out: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--seed", type=int, required=True)
    result.add_argument("--scenes", type=int, default=scenes)
    result.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("SRTSEARCH_TEST_DATA"),
        help="the folder of reference data, which has the real skies",
    )
    result.add_argument("--out", type=Path, default=Path(out))
    return result


def print_parts(description: str | None, parts: Mapping[str, Callable], draws: int) -> None:
    """Call each chosen part with the arguments and a pool of processes."""
    options = parser(description, parts)
    options.add_argument("--draws", type=int, default=draws)
    chosen = options.parse_args()
    with ProcessPoolExecutor() as workers:
        for part in chosen.only:
            parts[part](chosen, workers)


def crab_config(data: Path | None, scratch: Path) -> Path:
    """The reference simulation of the Crab, or else the project's own."""
    return data / "crab-sim/crab-sim.yaml" if data else write_crab(scratch / "simulated")


def run_here(
    config: Config,
    band: CalibratedBand,
    recipe: BandRecipe | None = None,
    groundwork: dict[int, Groundwork] | None = None,
    stored: Sequence[Trial] = (),
) -> list[Trial]:
    """The trials that `run` adds to those `stored`, in this process and without files.

    The folds use `groundwork`, and add to it.
    """
    search, name, trials = (recipe or config).search, band.name, list[Trial]()
    evaluator = Evaluator(workload([(band, recipe or config.recipe())], search), CPU)
    groundwork = {} if groundwork is None else groundwork
    evaluator.groundwork = {(name, fold): each for fold, each in groundwork.items()}
    searches = {name: make_search(search, stored)}
    queue = TrialQueue(searches, search.folds, {name: stored}, lambda _, done: trials.append(done))
    while not queue.is_finished:
        task, start = queue.take()
        queue.finish(task, *evaluator.run(task, start))
    groundwork |= {fold: each for (_, fold), each in evaluator.groundwork.items()}
    return trials


def sweep_here(config: Config, name: str = "all") -> tuple[CalibratedBand, Deconvolution]:
    band, groundwork = load_band(config, name), {}
    trials = run_here(config, band, groundwork=groundwork)
    return band, decide(band, config.recipe(), trials, {}, groundwork=groundwork)[2]


def grid_search(lattice: Lattice, folds: int = 5) -> Search:
    return Search(GridOpening(lattice), Goal(lattice, folds))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n|", " | ".join(header), "|\n|" + "---|" * len(header))
    for row in rows:
        print(
            "|",
            " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in row),
            "|",
            flush=True,
        )
