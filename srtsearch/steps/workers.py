"""Connecting a step to its workers. Ray is only imported once its settings are in place."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import TYPE_CHECKING

from srtsearch.cluster.address import LOCAL
from srtsearch.cluster.session import is_connected, ray_session
from srtsearch.config.schema import ComputeConfig

if TYPE_CHECKING:
    from srtsearch.cluster.workers import Workers

# Tune and the figures will need these, and Ray's start leaves a core idle for a second.
NEEDED_LATER = (
    "pandas",
    "pyarrow.dataset",
    "astropy.visualization.wcsaxes",
    "matplotlib.backends.backend_pdf",
)


@contextmanager
def connected(
    address: str, compute: ComputeConfig, data_bytes: int, tasks: int
) -> Iterator["Workers"]:
    """Yield the workers for about so many tasks, which share data of about this size."""
    is_ours = not is_connected()
    meanwhile = threading.Thread(target=_import_ahead, daemon=True)
    meanwhile.start()
    with ray_session(address, data_bytes, compute.wait if compute.nodes else 0) as scratch:
        meanwhile.join()
        from srtsearch.cluster.pool import Pool
        from srtsearch.cluster.preflight import Wishes, reserved
        from srtsearch.cluster.workers import Workers

        wishes, is_embedded = Wishes(**compute.model_dump(exclude={"address"})), address == LOCAL
        with (
            reserved(wishes, tasks, is_embedded) as cores,
            Pool(scratch, ends_with_ray=is_ours).opened() as pool,
        ):
            yield Workers(pool, wishes, cores, is_embedded)


def _import_ahead() -> None:
    for name in NEEDED_LATER:
        with suppress(ImportError):
            import_module(name)
