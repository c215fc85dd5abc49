"""Checking each node of a cluster, and each of its GPUs against the CPU."""

from dataclasses import dataclass
from functools import partial

from srtsearch.cluster.resources import Node, installed_versions, live_nodes, on_each
from srtsearch.data.observation import Observation
from srtsearch.errors import SrtsearchError
from srtsearch.kernels.backend import gpu_backend
from srtsearch.solvers.method import Method
from srtsearch.solvers.proof import prove
from srtsearch.solvers.smoothers import STEERED
from srtsearch.version import __version__


@dataclass(frozen=True, kw_only=True)
class NodeReport:
    """A node's resources and versions, the checks it passed, and its problems, in words."""

    name: str
    cpus: float
    gpus: float
    versions: dict[str, str | None]
    passed: tuple[str, ...]
    problems: tuple[str, ...]


def examine_nodes(observation: Observation) -> list[NodeReport]:
    nodes = live_nodes()
    return [
        _examine(node, versions, observation)
        for node, versions in zip(nodes, installed_versions(nodes), strict=True)
    ]


def _examine(node: Node, versions: dict[str, str | None], observation: Observation) -> NodeReport:
    checks: list[tuple[bool, str]] = []
    if node.cpus and versions["srtsearch"] != __version__:
        checks.append((False, f"install srtsearch {__version__} here"))
    elif node.gpus and not node.has_nvidia:
        checks.append((True, f"its GPU ({node.card}) is not NVIDIA's, and is left alone"))
    elif node.gpus:
        try:
            (checks,) = on_each([node], partial(_check_gpus, observation), num_gpus=node.gpus)
        except SrtsearchError as error:
            checks.append((False, str(error)))
    return NodeReport(
        name=node.name,
        cpus=node.cpus,
        gpus=node.gpus,
        versions=versions,
        passed=tuple(text for good, text in checks if good),
        problems=tuple(text for good, text in checks if not good),
    )


def _check_gpus(observation: Observation) -> list[tuple[bool, str]]:
    cuda, checks = gpu_backend().xp.cuda, []
    for index in range(cuda.runtime.getDeviceCount()):
        with cuda.Device(index):
            try:
                backend = gpu_backend()
                prove(observation, backend, Method(smoother=STEERED))
                ours, cores = (fit.passes_per_second() for fit in prove(observation, backend))
                pace = f"at {ours / cores:.2g} times a core's pace on the paper's size"
                checks.append((True, f"GPU {index} ({backend.name}) agrees with the CPU, {pace}"))
            except SrtsearchError as error:
                checks.append((False, f"GPU {index}: {error}"))
    return checks
