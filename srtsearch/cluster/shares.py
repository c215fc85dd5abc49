"""Dividing a cluster: among the jobs that share it, and then among one job's kinds of worker."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from srtsearch.cluster.resources import Layout, Node

SHARED = ("CPU", "GPU")
# Below Ray's resolution.
ROUNDING = 1e-6


class Rivals(NamedTuple):
    """How much of each resource the cluster's jobs could use, by job. This one is `own`.

    Where they cannot all have a worker, the `turn` decides who does.
    """

    own: str
    claims: Mapping[str, Mapping[str, float]]
    turn: int = 0

    def units(self, resource: str, total: float, unit: float) -> int:
        """Return how many workers that each take this `unit` are this job's fair part.

        All jobs lay their shares end to end in one order, so their parts add up to the total.
        """
        wants = {job: claim.get(resource, 0) for job, claim in self.claims.items()}
        jobs = sorted({job for job in wants if wants[job]} | {self.own})
        shares = equal_shares(total, {job: wants.get(job, 0) for job in jobs})
        first = self.turn % len(jobs)
        order = jobs[first:] + jobs[:first]
        before = sum(shares[job] for job in order[: order.index(self.own)])
        return _whole((before + shares[self.own]) / unit) - _whole(before / unit)


def equal_shares(total: float, wants: Mapping[str, float]) -> dict[str, float]:
    """Give each an equal share, but pass on what one has no use for. What none wants is split."""
    shares = {}
    for done, job in enumerate(sorted(wants, key=lambda job: (wants[job], job))):
        shares[job] = min(wants[job], total / (len(wants) - done))
        total -= shares[job]
    return {job: share + total / len(shares) for job, share in shares.items()}


class Need(NamedTuple):
    """How many workers of one layout a job has, and how many it could keep busy.

    It is `stuck` if it has long waited in vain for its first.
    """

    size: int
    wanted: int
    is_stuck: bool = False


def team_sizes(
    needs: Mapping[Layout, Need], nodes: Sequence[Node], rivals: Rivals
) -> Counter[Layout]:
    """Return how many workers of each layout a job should have. A new one takes seconds to start.

    So once every kind of work has one worker, those that are there and busy stay.
    """
    left = {
        "CPU": sum(node.cpus for node in nodes),
        "GPU": sum(node.gpus for node in nodes if node.has_nvidia),
        "memory": sum(node.memory for node in nodes),
    }
    limits = {layout: _limit(layout, nodes, left, rivals) for layout in needs}
    smallest = min((layout.cpu for layout in needs), default=1)
    left["CPU"] = smallest * rivals.units("CPU", left["CPU"], smallest)
    sizes = Counter[Layout]()

    def grow(layout: Layout, goal: int) -> None:
        while sizes[layout] < min(goal, limits[layout]):
            if sizes.total() >= (layout.most or math.inf):
                return
            if any(share > left[name] + ROUNDING for name, share in layout.request.items()):
                return
            for name, share in layout.request.items():
                left[name] -= share
            sizes[layout] += 1

    largest_first = sorted(needs.items(), key=lambda each: -each[1].size)
    for layout, need in largest_first:
        grow(layout, min(need.wanted, 1))
    for layout, need in largest_first:
        grow(layout, min(need.wanted, need.size))
    for layout, need in reversed(largest_first):
        grow(layout, need.wanted)
    # Idle workers may hold the only node that has room for another kind.
    if not any(need.is_stuck for need in needs.values()):
        for layout, need in largest_first:
            grow(layout, need.size)
    return sizes


def claim_of(needs: Mapping[Layout, Need], nodes: Sequence[Node]) -> dict[str, float]:
    """Return how much of each shared resource a job could use."""
    claim = dict.fromkeys(SHARED, 0.0)
    for layout, need in needs.items():
        for name in SHARED:
            claim[name] += layout.request.get(name, 0) * min(need.wanted, layout.room_on(nodes))
    return claim


def _limit(
    layout: Layout, nodes: Sequence[Node], totals: Mapping[str, float], rivals: Rivals
) -> int:
    shared = (name for name in SHARED if name in layout.request)
    fair = (rivals.units(name, totals[name], layout.request[name]) for name in shared)
    return min(layout.room_on(nodes), *fair)


def _whole(value: float) -> int:
    return math.floor(value + ROUNDING)
