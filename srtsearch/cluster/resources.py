"""What the cluster has, and how trials are to share it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from srtsearch.cluster.address import is_loopback
from srtsearch.cluster.patience import waiting_for
from srtsearch.errors import InputError, SrtsearchError

T = TypeVar("T")
PROBE_SECONDS = 600
# Ray counts these as GPUs too: AMD's, Intel's, MetaX's and Apple's M1 and its successors.
NOT_NVIDIA = re.compile(r"(?i)AMD|Intel|MXC|Apple|M\d(?!\d)")


@dataclass(frozen=True)
class Node:
    """`card` is Ray's name for its GPUs' model."""

    id: str
    name: str
    cpus: float
    gpus: float
    card: str = ""
    memory: float = math.inf
    is_on_loopback: bool = False

    @property
    def has_nvidia(self) -> bool:
        return self.gpus >= 1 and not NOT_NVIDIA.match(self.card)


@dataclass(frozen=True)
class Layout:
    """`slots` trials run at once, each with these shares of a core and of a GPU.

    Nodes that join later add slots, up to `most`. `proven` names the cards that were checked, and
    any other is first checked on the `sample` in Ray's object store. `memory` is the bytes that
    each takes of its node's. Work whose layouts are equal shares its workers.
    """

    slots: int = field(compare=False)
    cpu: float
    gpu: float
    most: int | None = None
    proven: frozenset[str] = frozenset()
    memory: int = 0
    sample: Any = field(default=None, compare=False)

    @property
    def request(self) -> dict[str, float]:
        shares = {"CPU": self.cpu, "GPU": self.gpu, "memory": self.memory}
        return {name: share for name, share in shares.items() if share}

    def room_on(self, nodes: Sequence[Node]) -> int:
        """How many trials these nodes can run at once."""
        by_cpu = [int(node.cpus / self.cpu) for node in nodes]
        by_gpu = [int(node.gpus) * int(1 / self.gpu) for node in nodes] if self.gpu else by_cpu
        by_memory = [int(min(node.memory / (self.memory or 1), 1e6)) for node in nodes]
        room = sum(map(min, by_cpu, by_gpu, by_memory))
        return min(room, self.most or room)

    def roomier(self, nodes: Sequence[Node]) -> "Layout":
        """With half as many trials on each GPU."""
        wider = replace(self, gpu=_ray_fraction(1 / (int(1 / self.gpu) // 2)))
        return replace(wider, slots=wider.room_on(nodes))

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
            "".join(key.partition("accelerator_type:")[2] for key in node["Resources"]),
            node["Resources"].get("memory", math.inf),
            is_loopback(node["NodeManagerAddress"]),
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def plan(
    nodes: Sequence[Node], trials_per_gpu: int, workers: int | None, splits_cores: bool = True
) -> Layout:
    """On CPU cores if `trials_per_gpu` is 0. Ray would leave an unmet request pending for ever.

    Unless it `splits_cores`, a node with few of them runs fewer trials on its GPUs.
    """
    if trials_per_gpu:
        usable = [node for node in nodes if node.has_nvidia and node.cpus > 0]
        cpu = min(1.0, *(node.cpus / (int(node.gpus) * trials_per_gpu) for node in usable))
        shares = _ray_fraction(cpu if splits_cores else 1), _ray_fraction(1 / trials_per_gpu)
        slots = Layout(0, *shares).room_on(usable)
    else:
        slots, shares = sum(int(node.cpus) for node in nodes), (1.0, 0.0)
        if not slots:
            raise InputError(
                "compute.address: no node of the Ray cluster offers a CPU core; to wait for "
                "some, set compute.nodes"
            )
    return Layout(min(workers or slots, slots), *shares, workers)


def _ray_fraction(share: float) -> float:
    """Round down to Ray's resolution, so that n shares of 1/n do fit."""
    return int(share * 10_000) / 10_000


def placed_on(node: Node) -> dict[str, Any]:
    """Ray's options for a task or actor that must run on this node."""
    strategy = NodeAffinitySchedulingStrategy(node.id, soft=False)
    return {"num_cpus": 0, "scheduling_strategy": strategy}


def on_each(nodes: Sequence[Node], function: Callable[[], T], **options: Any) -> list[T]:
    """Call a function once on each node."""
    remote = ray.remote(max_calls=int("num_gpus" in options))(lambda: function())
    calls = [remote.options(**placed_on(node), **options).remote() for node in nodes]
    return answers(calls, f"a check of {', '.join(node.name for node in nodes)}")


def answers(calls: list[Any], what: str, seconds: float | None = PROBE_SECONDS) -> list[Any]:
    """`seconds` is the longest silence to bear."""
    left = calls
    try:
        with waiting_for(lambda: what) as progress:
            while left:
                ready, left = ray.wait(left, timeout=seconds)
                if not ready:
                    raise SrtsearchError(f"{what} got no answer within {seconds:g} s")
                # The first failure ends the wait.
                ray.get(ready)
                progress()
        return list(ray.get(calls))
    except ray.exceptions.RayError as error:
        raise SrtsearchError(cause_of(str(error))) from error


def cause_of(report: str) -> str:
    """The line of Ray's report that says what went wrong: a traceback's last, else the lot."""
    lines = re.sub(r"\x1b\[[\d;]*m", "", report).strip().splitlines() or ["no reason given"]
    raised = [line for line in lines if re.match(r"[\w.]+(Error|Exception): ", line)]
    cause = raised[-1] if raised else " ".join(" ".join(lines).split())
    return cause.removeprefix("srtsearch.errors.SrtsearchError: ")[:400]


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
