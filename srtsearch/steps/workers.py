"""Connecting a step to its workers. Ray is only imported once its settings are in place."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from srtsearch.cluster.address import LOCAL
from srtsearch.cluster.session import is_connected, ray_session
from srtsearch.config.schema import ComputeConfig

if TYPE_CHECKING:
    from srtsearch.cluster.workers import Workers


@contextmanager
def connected(
    address: str, compute: ComputeConfig, data_bytes: int, tasks: int
) -> Iterator["Workers"]:
    """Yield the workers for about so many tasks, which share data of about this size."""
    is_ours = not is_connected()
    with ray_session(address, data_bytes, compute.wait if compute.nodes else 0) as scratch:
        from srtsearch.cluster.pool import Pool
        from srtsearch.cluster.preflight import Wishes, reserved
        from srtsearch.cluster.workers import Workers

        wishes, is_embedded = Wishes(**compute.model_dump(exclude={"address"})), address == LOCAL
        with (
            reserved(wishes, tasks, is_embedded) as cores,
            Pool(scratch, is_ours, compute.wait).opened() as pool,
        ):
            yield Workers(pool, wishes, cores, is_embedded)
