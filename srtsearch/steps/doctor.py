"""`doctor`: what a cluster has, and whether its GPUs compute what the CPU does."""

from typing import TYPE_CHECKING

from srtsearch.cluster.address import UNSET, cluster_address
from srtsearch.cluster.session import ray_session
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band
from srtsearch.simulation import crab

if TYPE_CHECKING:
    from srtsearch.cluster.health import NodeReport


def doctor(address: str = UNSET) -> list["NodeReport"]:
    """Report on each node of the Ray cluster at `address` or RAY_ADDRESS, or on this machine.

    Each report has `name`, `cpus`, `gpus`, `versions`, `passed` and `problems`.
    """
    band = load_band(load_config(crab.settings(crab.simulate("hard"))), "all")
    with ray_session(cluster_address(address)):
        from srtsearch.cluster.health import examine_nodes

        return examine_nodes(band.observation)
