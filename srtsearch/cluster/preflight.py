"""The checks and choices between connecting to Ray and the first trial."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from statistics import fmean

import ray

from srtsearch.cluster.devices import pace_on, proven_card
from srtsearch.cluster.resources import Layout, Node, installed_versions, live_nodes, plan
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.search.evaluator import Effort, Workload
from srtsearch.version import __version__

log = logging.getLogger(__name__)

# One driver cannot keep more busy, so an autoscaler is not asked for more.
MOST_WORKERS = 64
ANSWER_SECONDS = 3
# A worker with its libraries, before any data. With CuPy it takes 490 MB, and the host's side of
# a CUDA context is a guess.
PROCESS_BYTES, GPU_PROCESS_BYTES = 300 * 2**20, 750 * 2**20
# Where a node can spare it, each worker gets so much, and can then serve any sweep that fits in it.
USUAL_BYTES = 2**30


@dataclass(frozen=True)
class Wishes:
    """The user's `compute` settings."""

    device: str = "auto"
    trials_per_gpu: int | None = None
    workers: int | None = None
    nodes: int | None = None
    wait: float = 600


@contextmanager
def reserved(wishes: Wishes, tasks: int, embedded: bool) -> Iterator[Layout]:
    """Yield the cores' layout, while an autoscaler knows that so many tasks want workers."""
    if embedded:
        if (wishes.nodes or 1) > len(live_nodes()):
            raise InputError(f"compute.nodes is {wishes.nodes}, but compute.address is not set")
        yield _checked_cores(wishes, embedded)
        return
    kind, sharing = ("GPU", wishes.trials_per_gpu or 4) if wishes.device == "gpu" else ("CPU", 1)
    count = min(tasks, wishes.workers or MOST_WORKERS)
    # An autoscaler takes whole numbers only.
    _ask_autoscaler([{kind: 1}] * max(round(count / sharing), 1))
    try:
        _await_nodes(wishes.nodes or 1, wishes.wait)
        yield _checked_cores(wishes, embedded)
    finally:
        # A head that is gone would never answer.
        withdrawal = threading.Thread(target=_ask_autoscaler, args=([],), daemon=True)
        withdrawal.start()
        withdrawal.join(ANSWER_SECONDS)


def _ask_autoscaler(bundles: list[dict[str, int]]) -> None:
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


def _checked_cores(wishes: Wishes, embedded: bool) -> Layout:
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
    return plan(nodes, 0, wishes.workers)


def choose_layout(wishes: Wishes, work: Workload, effort: Effort, embedded: bool) -> Layout:
    """Decide between GPUs and cores, after checking that the GPUs can run such trials."""
    nodes = [node for node in live_nodes() if node.cpus > 0]
    layout = plan(nodes, 0, wishes.workers)
    if wishes.device == "gpu" or (wishes.device == "auto" and any(n.has_nvidia for n in nodes)):
        try:
            layout = _on_gpus(nodes, wishes, work, effort, layout)
        except SrtsearchError as error:
            if wishes.device == "gpu":
                raise InputError(f"compute.device is gpu, but {error}") from error
            log.warning("Running on CPU cores: %s", error)
    # A cluster may yet grow.
    if embedded and (wishes.workers or 0) > layout.slots:
        raise InputError(
            f"compute.workers is {wishes.workers}, but there is only room for {layout}"
        )
    return layout


def _check_addresses(nodes: Sequence[Node]) -> None:
    hidden = [node for node in nodes if node.is_on_loopback]
    if 0 < len(hidden) < len(nodes):
        raise SrtsearchError(
            f"node {hidden[0].name} goes by a loopback address, which the others cannot reach; "
            "start it with an address that they can"
        )


def within_memory(layout: Layout, nodes: Sequence[Node], data_bytes: int) -> Layout:
    """Return the layout for workers whose arrays take so much."""
    by_core = min((node.memory / node.cpus for node in nodes if node.cpus), default=0)
    usual = int(min(USUAL_BYTES, 0.95 * layout.cpu * by_core))
    each = max(usual, data_bytes + (GPU_PROCESS_BYTES if layout.gpu else PROCESS_BYTES))
    # While no node is there, the pool waits for one.
    if not by_core:
        return replace(layout, memory=each)
    bounded, size = replace(layout, memory=each), f"about {each / 1e9:.1f} GB of memory"
    if not (room := bounded.room_on(nodes)):
        raise InputError(
            f"a trial needs {size}, and no node has more than "
            f"{max(node.memory for node in nodes) / 1e9:.1f} GB; lower field.size or the phases, "
            "or raise field.bin"
        )
    if room < layout.room_on(nodes):
        message = f"each worker needs {size}, so {room} run instead of {layout.slots}"
        log.warning(message, extra={"label": "note"})
    return replace(bounded, slots=room)


def _on_gpus(
    nodes: Sequence[Node], wishes: Wishes, work: Workload, effort: Effort, cores: Layout
) -> Layout:
    """The GPUs' layout; or, under `auto`, the `cores` if those are faster."""
    kinds = {node.card: node for node in nodes if node.has_nvidia}
    if not kinds:
        raise SrtsearchError("no node has both an NVIDIA GPU and a CPU core; use cpu or auto")
    if other := next((node for node in nodes if node.gpus and not node.has_nvidia), None):
        raise SrtsearchError(f"node {other.name} offers a GPU that is not NVIDIA's; use --gpus 0")
    cards = {}
    for kind, node in kinds.items():
        try:
            cards[kind] = proven_card(node, work)
        except SrtsearchError as error:
            raise SrtsearchError(f"on node {node.name}, {error}") from error
    held = min(card.trials(work.worker_bytes) for card in cards.values())
    # A pass keeps a core busy with handing out its kernels, so more workers would only wait.
    fed = max(int(node.cpus / int(node.gpus)) for node in nodes if node.has_nvidia)
    # The estimate errs on the safe side, so one trial is tried even where none seems to fit.
    sharing = wishes.trials_per_gpu or max(min(held, fed), 1)
    if sharing > 1 and any(card.is_exclusive for card in cards.values()):
        log.warning("a GPU is in exclusive mode, so each gets one worker", extra={"label": "note"})
        sharing = 1
    layout = replace(
        plan(nodes, sharing, wishes.workers, splits_cores=bool(wishes.trials_per_gpu)),
        proven=frozenset(card.name for card in cards.values()),
        sample=ray.put((work.observations[work.largest], work.method(work.largest))),
    )
    if wishes.device == "gpu":
        return layout
    paces = [pace_on(node, work, layout.gpu) for node in kinds.values()]
    on_gpus = fmean(pace.seconds(effort, layout.slots) for pace in paces)
    on_cores = pace_on(max(nodes, key=lambda node: node.cpus), work, 0).seconds(effort, cores.slots)
    log.info(
        "Choosing %s: %d GPU slot(s) would take about %.1f s for these fits, and %d core(s) %.1f s",
        "the GPUs" if on_gpus < on_cores else "CPU cores",
        *(layout.slots, on_gpus, cores.slots, on_cores),
    )
    return layout if on_gpus < on_cores else cores
