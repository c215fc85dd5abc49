"""Trying a node's GPUs on the data: whether they are right, how much they hold, and their pace."""

import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import ray
from threadpoolctl import threadpool_limits

from srtsearch.cluster.resources import Node, answers, on_each, placed_on
from srtsearch.kernels.backend import CPU, gpu_backend
from srtsearch.search.evaluator import Effort, Evaluator, Workload
from srtsearch.search.trial import Task
from srtsearch.solvers.proof import ShortFit, middling_weights, prove

# A process's CUDA context lies outside CuPy's memory pool.
LEAST_CONTEXT_BYTES, CONTEXT_BYTES = 100 * 2**20, 550 * 2**20
# CUDA's default compute mode.
SHARED_MODE = 0
# More processes than this only queue for the card.
MOST_TRIALS = 8
# A check asks Ray for next to nothing of a GPU, so that it finds room beside another job.
SLIVER = 0.001


@dataclass(frozen=True)
class Card:
    """A GPU that has proved itself, and its free bytes. An exclusive one admits one process."""

    name: str
    memory: int
    is_exclusive: bool

    def trials(self, worker_bytes: int) -> int:
        """How many workers it holds; 0 if not even one."""
        return min(self.memory // (CONTEXT_BYTES + worker_bytes), MOST_TRIALS)


class Pace(NamedTuple):
    """A worker's seconds to get ready, for a fold's first trial, and for a later one."""

    start: float
    first: float
    later: float

    def seconds(self, effort: Effort, workers: int) -> float:
        """Return about how long so many such workers take."""
        rounds = math.ceil(effort.calibrations / workers)
        further = math.ceil((effort.fits - effort.calibrations) / workers)
        return self.start + rounds * self.first + further * self.later


def proven_card(node: Node, work: Workload) -> Card:
    """Raises `SrtsearchError` with the reason if its GPU fails."""
    # The process ends with the task, and so frees the card.
    return on_each([node], partial(_prove, work), num_gpus=SLIVER)[0]


def _prove(work: Workload) -> Card:
    backend = gpu_backend()
    runtime = backend.xp.cuda.runtime
    # Before the proof takes any. This process's own context will go too.
    free, total = runtime.memGetInfo()
    mode = runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, runtime.getDevice())
    with threadpool_limits(1):
        prove(work.observations[work.largest], backend, work.method(work.largest))
    return Card(backend.name, min(free + LEAST_CONTEXT_BYTES, total), mode != SHARED_MODE)


def pace_on(node: Node, work: Workload, gpu_share: float) -> Pace:
    """Time whole trials on a core; or on a GPU with all its workers, which slow each other."""
    timer: Any = ray.remote(_Timer).options(**placed_on(node), num_gpus=SLIVER if gpu_share else 0)
    stored, what = ray.put(work), f"the timing of trials on {node.name}"
    workers = [timer.remote() for _ in range(int(1 / (gpu_share or 1)))]
    try:
        starts = answers([worker.start.remote(stored, gpu_share) for worker in workers], what)
        firsts, laters = zip(
            *answers([each.trials.remote() for each in workers], what), strict=True
        )
    finally:
        for worker in workers:
            ray.kill(worker)
    return Pace(max(starts), max(firsts), max(laters))


class _Timer:
    def start(self, work: Workload, gpu_share: float) -> float:
        """Return the seconds for a context, the kernels and the plans of FFTs."""
        threadpool_limits(1)
        began, backend = time.perf_counter(), gpu_backend(gpu_share) if gpu_share else CPU
        self._work, self._evaluator = work, Evaluator(work, backend)
        ShortFit(work.observations[work.largest], backend, passes=2)
        return time.perf_counter() - began

    def trials(self) -> tuple[float, float]:
        model = self._work.largest
        mu, gamma = middling_weights(self._work.observations[model], self._work.method(model))
        first, start = self._evaluator.run(Task.of(model, mu, gamma), None)
        later, _ = self._evaluator.run(Task.of(model, mu / 3, gamma), start)
        return first.seconds, later.seconds
