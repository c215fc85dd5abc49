"""The checks and choices between connecting to Ray and the first trial."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

from srtsearch.cluster.devices import card_pace, proven_card
from srtsearch.cluster.resources import Layout, Node, installed_versions, live_nodes, plan
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.search.evaluator import Workload
from srtsearch.version import __version__

log = logging.getLogger(__name__)

# One driver cannot keep more busy, so an autoscaler is not asked for more.
MOST_WORKERS = 64
# A worker with its libraries, before any data.
PROCESS_BYTES = 300 * 2**20


@dataclass(frozen=True)
class Wishes:
    """The user's `compute` settings."""

    device: str = "auto"
    trials_per_gpu: int | None = None
    workers: int | None = None
    nodes: int | None = None
    wait: float = 600


@contextmanager
def reserved(wishes: Wishes, work: Workload, tasks: int, embedded: bool) -> Iterator[Layout]:
    """Yield the layout for so many tasks, while an autoscaler knows that they want workers."""
    if embedded:
        if (wishes.nodes or 1) > len(live_nodes()):
            raise InputError(f"compute.nodes is {wishes.nodes}, but compute.address is not set")
        yield choose_layout(wishes, work, embedded)
        return
    kind, sharing = ("GPU", wishes.trials_per_gpu or 4) if wishes.device == "gpu" else ("CPU", 1)
    count = min(tasks, wishes.workers or MOST_WORKERS)
    # An autoscaler takes whole numbers only.
    _ask_autoscaler([{kind: 1}] * max(round(count / sharing), 1))
    try:
        _await_nodes(wishes.nodes or 1, wishes.wait)
        yield choose_layout(wishes, work, embedded)
    finally:
        _ask_autoscaler([])


def _ask_autoscaler(bundles: list[dict[str, int]]) -> None:
    import ray
    from ray.autoscaler.sdk import request_resources

    # The cluster may have no autoscaler, or be gone by now.
    with suppress(RuntimeError, ray.exceptions.RayError):
        request_resources(bundles=bundles)


def _await_nodes(count: int, seconds: float) -> None:
    deadline, told = time.monotonic() + seconds, 0
    while (present := len(live_nodes())) < count:
        if time.monotonic() > deadline:
            raise SrtsearchError(
                f"only {present} of compute.nodes = {count} have joined within {seconds:g} s "
                "(compute.wait)"
            )
        if present != told:
            log.info("Waiting for nodes: %d of %d", told := present, count)
        time.sleep(0.2)


def choose_layout(wishes: Wishes, work: Workload, embedded: bool) -> Layout:
    """Decide from the cluster's resources, after checking that its workers can run trials."""
    _check_addresses(live_nodes())
    nodes = [node for node in live_nodes() if node.cpus > 0]
    # An embedded Ray runs this very installation.
    for node, found in zip(nodes, installed_versions([] if embedded else nodes), strict=False):
        if found["srtsearch"] != __version__:
            has = f"srtsearch {found['srtsearch']}" if found["srtsearch"] else "no srtsearch"
            raise SrtsearchError(
                f"node {node.name} has {has}, but this is {__version__}: "
                "install the same version on every node"
            )
    layout = plan(nodes, 0, wishes.workers)
    if wishes.device == "gpu" or (wishes.device == "auto" and any(n.has_nvidia for n in nodes)):
        try:
            layout = _on_gpus(nodes, wishes, work, layout)
        except SrtsearchError as error:
            if wishes.device == "gpu":
                raise InputError(f"compute.device is gpu, but {error}") from error
            log.warning("Running on CPU cores: %s", error)
    # A cluster may yet grow.
    if embedded and (wishes.workers or 0) > layout.slots:
        raise InputError(
            f"compute.workers is {wishes.workers}, but there is only room for {layout}"
        )
    return _within_memory(layout, nodes, PROCESS_BYTES + work.worker_bytes)


def _check_addresses(nodes: Sequence[Node]) -> None:
    hidden = [node for node in nodes if node.is_on_loopback]
    if 0 < len(hidden) < len(nodes):
        raise SrtsearchError(
            f"node {hidden[0].name} goes by a loopback address, which the others cannot reach; "
            "start it with an address that they can"
        )


def _within_memory(layout: Layout, nodes: Sequence[Node], each: int) -> Layout:
    bounded, size = replace(layout, memory=each), f"about {each / 1e9:.1f} GB of memory"
    if not (room := bounded.room_on(nodes)):
        raise InputError(
            f"a trial needs {size}, and no node has more than "
            f"{max(node.memory for node in nodes) / 1e9:.1f} GB; lower field.size or the phases, "
            "or raise field.bin"
        )
    if room < layout.slots:
        message = f"each worker needs {size}, so {room} run instead of {layout.slots}"
        log.warning(message, extra={"label": "note"})
    return replace(bounded, slots=room)


def _on_gpus(nodes: Sequence[Node], wishes: Wishes, work: Workload, cores: Layout) -> Layout:
    """The GPUs' layout; or, under `auto`, the `cores` if those are faster."""
    kinds = {node.card: node for node in nodes if node.has_nvidia}
    if not kinds:
        raise SrtsearchError("no node has both an NVIDIA GPU and a CPU core; use cpu or auto")
    if other := next((node for node in nodes if node.gpus and not node.has_nvidia), None):
        raise SrtsearchError(f"node {other.name} offers a GPU that is not NVIDIA's; use --gpus 0")
    observation, cards = work.largest, {}
    for kind, node in kinds.items():
        try:
            cards[kind] = proven_card(node, observation)
        except SrtsearchError as error:
            raise SrtsearchError(f"on node {node.name}, {error}") from error
    # The estimate errs on the safe side, so one trial is tried even where none seems to fit.
    held = max(min(card.trials(work.worker_bytes) for card in cards.values()), 1)
    sharing = wishes.trials_per_gpu or held
    if sharing > 1 and any(card.is_exclusive for card in cards.values()):
        log.warning("a GPU is in exclusive mode, so each gets one worker", extra={"label": "note"})
        sharing = 1
    layout = plan(nodes, sharing, wishes.workers)
    layout = replace(layout, proven=frozenset(card.name for card in cards.values()))
    if wishes.device == "gpu":
        return layout
    paces = {kind: card_pace(node, observation, layout.gpu) for kind, node in kinds.items()}
    whole = sum(paces[node.card] * node.gpus for node in nodes if node.has_nvidia)
    on_gpus = whole * layout.slots / replace(layout, most=None).room_on(nodes)
    on_cores = cores.slots * sum(card.core_pace for card in cards.values()) / len(cards)
    log.info(
        "Choosing %s: on this data, %d GPU slot(s) make %.0f passes a second, and %d core(s) %.0f",
        "the GPUs" if on_gpus > on_cores else "CPU cores",
        *(layout.slots, on_gpus, cores.slots, on_cores),
    )
    return layout if on_gpus > on_cores else cores
