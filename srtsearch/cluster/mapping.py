"""Running work other than trials on the cluster's cores or GPUs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, TypeVar

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from srtsearch.cluster.resources import Layout, answers
from srtsearch.errors import SrtsearchError
from srtsearch.kernels.backend import CPU, Backend, gpu_backend

T = TypeVar("T")
# Fixed, so that the result does not depend on the number of workers.
BATCHES = 16
RETRIES = 3


def spread(
    work: Callable[[Sequence[int], Backend], list[T]],
    count: int,
    layout: Layout,
    what: str = "resampled fit",
) -> list[T]:
    """`work(range(count), backend)`, in batches. Its data travel once, through the object store."""
    stored = ray.put(work)
    batches = [each.tolist() for each in np.array_split(np.arange(count), min(BATCHES, count))]
    needs = {"num_cpus": layout.cpu, "num_gpus": layout.gpu, "memory": layout.memory}
    # Ray would start a process, and so a CUDA context, for each task on a GPU.
    if layout.gpu:
        actor: Any = ray.remote(max_restarts=RETRIES, max_task_retries=RETRIES, **needs)(_Worker)
        takers = [actor.remote().call for _ in range(min(layout.slots, len(batches)))]
    else:
        takers = [ray.remote(max_retries=RETRIES, **needs)(_call)]
    calls = [taker.remote(stored, layout.gpu, each) for taker, each in zip(cycle(takers), batches)]
    # An actor that nothing refers to ends with its last call, and makes room for one that waits.
    takers.clear()
    try:
        done = answers(calls, f"a batch of {what}s, on {layout}", None)
    except SrtsearchError as error:
        raise SrtsearchError(f"a {what} failed: {error}") from error
    return [item for batch in done for item in batch]


def on_cores(work: Callable[[Any], T], items: Sequence[Any], layout: Layout, what: str) -> list[T]:
    """Map work that has no use for a GPU."""
    cores = replace(layout, cpu=1, gpu=0)
    return spread(lambda indices, _: [work(items[i]) for i in indices], len(items), cores, what)


def on_a_gpu(work: Callable[[Backend], T]) -> T:
    """`work(backend)` with a whole GPU, which the driver's own node may not have."""
    task: Any = ray.remote(num_cpus=0, num_gpus=1)(_call)
    return answers([task.remote(work, 1.0)], "the final fit, which needs a whole GPU", None)[0]


def _call(work: Callable[..., T], gpu_share: float, *arguments: Any) -> T:
    with threadpool_limits(1):
        return work(*arguments, gpu_backend(gpu_share) if gpu_share else CPU)


class _Worker:
    def call(self, work: Callable[..., T], gpu_share: float, indices: Sequence[int]) -> T:
        return _call(work, gpu_share, indices)
