"""The workers that share one layout, and which job each of them gets next."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from srtsearch.cluster.jobs import Job, Source, Urgency
from srtsearch.cluster.resources import Layout
from srtsearch.cluster.shares import Need
from srtsearch.search.queue import ATTEMPTS

log = logging.getLogger(__name__)

# Far longer than a worker takes to start.
STUCK_SECONDS = 15
# While other workers are at work, one that could not start is not replaced for so long.
PAUSE_SECONDS = 60
# With more, work that is sure to be needed soon comes, and a guess would only delay it.
GUESSING_SOURCES = 4


@dataclass(eq=False)
class Member:
    """A worker as the driver knows it. `job` is its present one, or if it is idle its last."""

    hired: float
    has_process: bool = False
    job: Job | None = None


class Team:
    """A worker shows that it is fit before it gets a job, so no job waits for one to start.

    `goal` is the size that the team should have. It has `trouble` if none of its workers can start.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.goal = layout, 0
        self.trouble: str | None = None
        self._sources: list[Source] = []
        self.starting: list[Member] = []
        self.idle: list[Member] = []
        self._doubted: list[Member] = []
        self.busy: set[Member] = set()
        self._false_starts, self._paused_until = 0, 0.0

    @property
    def sources(self) -> list[Source]:
        """Those that are not over, the oldest first."""
        self._sources = [source for source in self._sources if not source.is_over]
        return self._sources

    @property
    def size(self) -> int:
        return len(self.starting) + len(self.idle) + len(self._doubted) + len(self.busy)

    @property
    def need(self) -> Need:
        demand = sum(source.demand for source in self.sources)
        waits = [time.monotonic() - member.hired for member in self.starting]
        is_stuck = len(waits) == self.size and max(waits, default=0) > STUCK_SECONDS
        return Need(self.size, len(self.busy) + demand, is_stuck)

    def hire(self) -> Member | None:
        """Return a new worker, if one is wanted."""
        now = time.monotonic()
        if self.size >= self.goal or (now < self._paused_until and (self.idle or self.busy)):
            return None
        self.starting.append(Member(now))
        return self.starting[-1]

    def dismiss(self) -> Member | None:
        """Return a worker that is one too many. One that is busy ends its job first."""
        if self.size <= self.goal:
            return None
        for member in reversed(self.starting):
            if not member.has_process:
                self.starting.remove(member)
                return member
        return self.idle.pop() if self.idle else None

    def assign(self) -> Member | None:
        """Return an idle worker that now has a job; or none, if it is to show that it is alive.

        A worker stays with a search that it has set up.
        """
        if self._doubted:
            member = self._doubted.pop()
            member.job = None
            self.busy.add(member)
            return member
        if not self.idle:
            return None
        least = Urgency.GUESS if len(self.sources) <= GUESSING_SOURCES else Urgency.EARLY
        source = max(self.sources, key=lambda each: each.urgency, default=None)
        if source is None or source.urgency < least:
            return None
        member = self.idle[-1]
        for each in reversed(self.idle):
            own = each.job and each.job.source
            if own and not own.is_over and own.urgency >= min(source.urgency, Urgency.READY):
                member, source = each, own
                break
        try:
            member.job = source.take(member.job)
        except Exception as error:
            source.end(error)
            return None
        self.idle.remove(member)
        self.busy.add(member)
        return member

    def answered(self, member: Member, result: dict[str, Any]) -> None:
        self.idle.append(member)
        if member in self.starting:
            self.starting.remove(member)
            self._false_starts = 0
        elif "value" in result:
            value = result["value"].take()
            self._close(member, lambda job: job.source.finish(job, value))
        else:
            self._close(member, lambda job: job.source.fail(job, result["failure"]))

    def lost(self, member: Member, reason: str) -> None:
        if member in self.starting:
            self.starting.remove(member)
            self._false_start(reason)
            return
        # Idle workers may have died with it, and would use up its job's attempts.
        self._doubted, self.idle = self._doubted + self.idle, []
        self._close(member, lambda job: job.source.fail(job, reason))

    def end(self, error: BaseException) -> None:
        for source in self.sources:
            source.end(error)

    def _close(self, member: Member, tell: Callable[[Job], None]) -> None:
        """What goes wrong with one source ends that alone."""
        self.busy.remove(member)
        if (job := member.job) and not job.source.is_over:
            try:
                tell(job)
            except Exception as error:
                job.source.end(error)

    def _false_start(self, reason: str) -> None:
        self._false_starts += 1
        if self.idle or self.busy:
            if time.monotonic() > self._paused_until:
                log.warning("A worker could not start, and the others go on: %s", reason)
            self._paused_until = time.monotonic() + PAUSE_SECONDS
        elif self._false_starts >= max(ATTEMPTS, self.goal) and self.sources:
            self.trouble = reason
