"""Trying a node's GPUs on the data: whether they are right, how much they hold, and their pace."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from srtsearch.cluster.resources import Node, answers, on_each, placed_on
from srtsearch.data.observation import Observation
from srtsearch.kernels.backend import gpu_backend
from srtsearch.solvers.proof import ShortFit, prove

# A process's CUDA context lies outside CuPy's memory pool.
LEAST_CONTEXT_BYTES, CONTEXT_BYTES = 100 * 2**20, 550 * 2**20
# CUDA's default compute mode.
SHARED_MODE = 0
# More processes than this only queue for the card.
MOST_TRIALS = 8


@dataclass(frozen=True)
class Card:
    """A GPU that has proved itself, its free bytes, and a core's passes per second there.

    An exclusive one admits a single process.
    """

    name: str
    memory: int
    core_pace: float
    is_exclusive: bool

    def trials(self, worker_bytes: int) -> int:
        """How many workers it holds; 0 if not even one."""
        return min(self.memory // (CONTEXT_BYTES + worker_bytes), MOST_TRIALS)


def proven_card(node: Node, observation: Observation) -> Card:
    """Raises `SrtsearchError` with the reason if its GPU fails."""
    # The process ends with the task, and so frees the card.
    return on_each([node], partial(_prove, observation), num_gpus=1)[0]


def _prove(observation: Observation) -> Card:
    backend = gpu_backend()
    runtime = backend.xp.cuda.runtime
    # Before the proof takes any. This process's own context will go too.
    free, total = runtime.memGetInfo()
    mode = runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, runtime.getDevice())
    with threadpool_limits(1):
        pace = prove(observation, backend)[1].passes_per_second()
    return Card(backend.name, min(free + LEAST_CONTEXT_BYTES, total), pace, mode != SHARED_MODE)


def card_pace(node: Node, observation: Observation, share: float) -> float:
    """The passes per second of one GPU while all its workers run, since they slow each other."""
    pacer: Any = ray.remote(_Pacer).options(**placed_on(node), num_gpus=share)
    stored, what = ray.put(observation), f"the timing of a GPU of {node.name}"
    workers = [pacer.remote() for _ in range(int(1 / share))]
    try:
        answers([worker.warm_up.remote(stored, share) for worker in workers], what)
        return sum(answers([worker.pace.remote() for worker in workers], what))
    finally:
        for worker in workers:
            ray.kill(worker)


class _Pacer:
    def warm_up(self, observation: Observation, share: float) -> None:
        threadpool_limits(1)
        self._fit = ShortFit(observation, gpu_backend(share))

    def pace(self) -> float:
        return self._fit.passes_per_second(1.0)
