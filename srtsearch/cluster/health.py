"""Checking each node of a cluster, and each of its GPUs against the CPU."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from srtsearch.cluster.resources import Node, installed_versions, live_nodes, on_each
from srtsearch.errors import SrtsearchError
from srtsearch.model.backend import CPU, Backend, gpu_backend
from srtsearch.model.cost import Cost
from srtsearch.model.observation import Observation
from srtsearch.model.problem import Problem
from srtsearch.solvers import newton
from srtsearch.version import __version__

MU, GAMMA = 1e-2, 1e-7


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
    elif node.gpus and not versions["cupy"]:
        checks.append((False, "its GPUs need CuPy: install the extra [cuda12] or [cuda13] here"))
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
    try:
        backend = gpu_backend()
    except SrtsearchError as error:
        return [(False, str(error))]
    cuda, checks = backend.xp.cuda, []
    for index in range(cuda.runtime.getDeviceCount()):
        with cuda.Device(index):
            agrees, text = parity(observation, backend)
        name = cuda.runtime.getDeviceProperties(index)["name"].decode()
        checks.append((agrees, f"GPU {index} ({name}): {text}"))
    return checks


def parity(observation: Observation, backend: Backend) -> tuple[bool, str]:
    """Whether a fit on the back end agrees with the CPU's, and by how much they differ."""
    ours, theirs = (newton.solve(Cost(Problem(observation, b), MU, GAMMA)) for b in (backend, CPU))
    gap = abs(ours.cost - theirs.cost)
    distance = np.linalg.norm(ours.unknowns - theirs.unknowns) / np.linalg.norm(theirs.unknowns)
    agrees = bool(ours.converged and gap < newton.TOLERANCE and distance < 0.01)
    verdict = "agrees with" if agrees else "DIFFERS from"
    return agrees, f"{verdict} the CPU (cost by {gap:.2g}, solution by {distance:.2g})"
