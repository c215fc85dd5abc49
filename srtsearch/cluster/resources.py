"""What the cluster has, and how trials are to share it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from srtsearch.errors import InputError, SrtsearchError

T = TypeVar("T")
PROBE_SECONDS = 120


@dataclass(frozen=True)
class Node:
    id: str
    name: str
    cpus: float
    gpus: float


@dataclass(frozen=True)
class Layout:
    """`slots` trials run at once, each with these shares of a core and of a GPU."""

    slots: int
    cpu: float
    gpu: float

    @property
    def request(self) -> dict[str, float]:
        return {"CPU": self.cpu, "GPU": self.gpu} if self.gpu else {"CPU": self.cpu}

    def room_on(self, nodes: Sequence[Node]) -> int:
        """How many of the slots these nodes can hold."""
        by_cpu = [int(node.cpus / self.cpu) for node in nodes]
        by_gpu = [int(node.gpus) * int(1 / self.gpu) for node in nodes] if self.gpu else by_cpu
        return min(self.slots, sum(map(min, by_cpu, by_gpu)))

    def __str__(self) -> str:
        each = f"{self.gpu:.3g} of a GPU" if self.gpu else "one CPU core"
        return f"{self.slots} worker(s), each with {each}"


def live_nodes() -> list[Node]:
    return [
        Node(
            node["NodeID"],
            f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})",
            node["Resources"].get("CPU", 0),
            node["Resources"].get("GPU", 0),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def plan(nodes: Sequence[Node], gpu: bool, trials_per_gpu: int, workers: int | None) -> Layout:
    """Refuse a request that no node can meet: Ray would leave it pending for ever."""
    if gpu:
        usable = [node for node in nodes if node.gpus >= 1 and node.cpus > 0]
        if not usable:
            raise InputError(
                "compute.device is gpu, but no node of the Ray cluster has both a GPU and a CPU "
                "core; use cpu or auto"
            )
        cpu = min(1.0, *(node.cpus / (int(node.gpus) * trials_per_gpu) for node in usable))
        slots = sum(int(node.gpus) for node in usable) * trials_per_gpu
        layout = Layout(slots, _ray_fraction(cpu), _ray_fraction(1 / trials_per_gpu))
    else:
        layout = Layout(sum(int(node.cpus) for node in nodes), 1.0, 0.0)
        if not layout.slots:
            raise InputError("compute.address: no node of the Ray cluster offers a CPU core")
    if workers is not None and workers > layout.slots:
        raise InputError(f"compute.workers is {workers}, but there is only room for {layout}")
    return Layout(workers or layout.slots, layout.cpu, layout.gpu)


def _ray_fraction(share: float) -> float:
    """Round down to Ray's resolution, so that n shares of 1/n do fit."""
    return int(share * 10_000) / 10_000


def on_each(nodes: Sequence[Node], function: Callable[[], T], **options: Any) -> list[T]:
    """Call a function once on each node."""
    remote = ray.remote(lambda: function())
    calls = [
        remote.options(
            num_cpus=0,
            scheduling_strategy=NodeAffinitySchedulingStrategy(node.id, soft=False),
            **options,
        ).remote()
        for node in nodes
    ]
    try:
        return list(ray.get(calls, timeout=PROBE_SECONDS))
    except ray.exceptions.RayError as error:
        reason = str(error).strip().splitlines()[-1]
        raise SrtsearchError(f"a node of the Ray cluster did not answer: {reason}") from error


def installed_versions(nodes: Sequence[Node]) -> list[dict[str, str | None]]:
    """Each node's versions of Python, srtsearch, Ray, NumPy and CuPy; None if missing."""

    # A nested function travels by value, so this also runs where srtsearch is missing.
    def versions() -> dict[str, str | None]:
        import importlib
        import platform

        found: dict[str, str | None] = {"python": platform.python_version()}
        for name in ("srtsearch", "ray", "numpy", "cupy"):
            try:
                found[name] = importlib.import_module(name).__version__
            except ImportError:
                found[name] = None
        return found

    return on_each(nodes, versions)
