"""Running work other than trials on the cluster's cores or GPUs."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from srtsearch.cluster.resources import Layout, answers
from srtsearch.errors import SrtsearchError
from srtsearch.model.backend import CPU, Backend, gpu_backend

T = TypeVar("T")
# Fixed, so that the result does not depend on the number of workers.
BATCHES = 16


def spread(
    work: Callable[[Sequence[int], Backend], list[T]], count: int, layout: Layout
) -> list[T]:
    """`work(range(count), backend)`, in batches. Its data travel once, through the object store."""
    stored = ray.put(work)
    task: Any = ray.remote(num_cpus=layout.cpu, num_gpus=layout.gpu, memory=layout.memory)(_call)
    batches = np.array_split(np.arange(count), min(BATCHES, count))
    try:
        done = answers([task.remote(stored, layout.gpu, each.tolist()) for each in batches], None)
    except SrtsearchError as error:
        raise SrtsearchError(f"a resampled fit failed: {error}") from error
    return [item for batch in done for item in batch]


def on_a_gpu(work: Callable[[Backend], T]) -> T:
    """`work(backend)` with a whole GPU, which the driver's own node may not have."""
    task: Any = ray.remote(num_cpus=0, num_gpus=1)(_call)
    return answers([task.remote(work, 1.0)], None)[0]


def _call(work: Callable[..., T], gpu_share: float, *arguments: Any) -> T:
    with threadpool_limits(1):
        return work(*arguments, gpu_backend(gpu_share) if gpu_share else CPU)
