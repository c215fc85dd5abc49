"""Spreading independent work over the cluster's cores."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import ray
from threadpoolctl import threadpool_limits

from srtsearch.errors import SrtsearchError

T = TypeVar("T")
# Fixed, so that the result does not depend on the number of workers.
BATCHES = 16


def spread(work: Callable[[Sequence[int]], list[T]], count: int) -> list[T]:
    """`work(range(count))`, in batches. Its data travel once, through the object store."""
    stored = ray.put(work)
    task: Any = ray.remote(num_cpus=1)(_call)
    batches = np.array_split(np.arange(count), min(BATCHES, count))
    try:
        done = ray.get([task.remote(stored, batch.tolist()) for batch in batches])
    except ray.exceptions.RayError as error:
        raise SrtsearchError(
            f"a resampled fit failed: {str(error).strip().splitlines()[-1]}"
        ) from error
    return [item for batch in done for item in batch]


def _call(work: Callable[[Sequence[int]], list[T]], indices: Sequence[int]) -> list[T]:
    with threadpool_limits(1):
        return work(indices)
