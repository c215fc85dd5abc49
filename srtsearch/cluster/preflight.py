"""The checks between connecting to Ray and the first trial."""

import logging

from srtsearch.cluster.resources import Layout, installed_versions, live_nodes, plan
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.version import __version__

log = logging.getLogger(__name__)


def choose_layout(device: str, trials_per_gpu: int, workers: int | None, embedded: bool) -> Layout:
    """Decide from the cluster's resources, after checking that its workers can run trials."""
    nodes = [node for node in live_nodes() if node.cpus > 0]
    # An embedded Ray runs this very installation, so only CuPy is in question.
    probed = [node for node in nodes if not embedded or (node.gpus and device != "cpu")]
    versions = dict(zip(probed, installed_versions(probed), strict=True))
    for node, found in versions.items():
        if found["srtsearch"] != __version__:
            has = f"srtsearch {found['srtsearch']}" if found["srtsearch"] else "no srtsearch"
            raise SrtsearchError(
                f"node {node.name} has {has}, but this is {__version__}: "
                "install the same version on every node"
            )
    gpu = device == "gpu" or (device == "auto" and any(node.gpus for node in nodes))
    lacking = [node for node in nodes if gpu and node.gpus and not versions[node]["cupy"]]
    if lacking:
        problem = (
            f"node {lacking[0].name} has a GPU but no CuPy; "
            "install srtsearch there with the extra [cuda12] or [cuda13]"
        )
        if device == "gpu":
            raise InputError(f"compute.device is gpu, but {problem}")
        log.warning("Running on CPU cores: %s", problem)
    return plan(nodes, gpu and not lacking, trials_per_gpu, workers)
