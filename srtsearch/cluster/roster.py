"""The jobs that share a cluster. Each posts what it could use, and reads what the others could."""

import json
import time
import uuid
from collections import deque
from collections.abc import Mapping

from srtsearch.cluster import private
from srtsearch.cluster.shares import SHARED, Rivals

# A post that has not changed for so long is that of a job that was killed.
STALE_SECONDS = 10
# A lull between the rounds of a search is no reason to give workers away.
CLAIM_SECONDS = 10
# With more jobs than workers, each has its turn for so long.
TURN_SECONDS = 30


class Roster:
    def __init__(self) -> None:
        self._own, self._posts = uuid.uuid4().hex, 0
        self._claims: deque[tuple[float, Mapping[str, float]]] = deque()
        # The machines' clocks may differ, so each post is timed from when it was first seen here.
        self._seen: dict[bytes, float] = {}

    @property
    def alone(self) -> Rivals:
        return Rivals(self._own, {})

    def exchange(self, claim: Mapping[str, float]) -> Rivals:
        now = time.monotonic()
        self._claims.append((now, claim))
        while now - self._claims[0][0] > CLAIM_SECONDS:
            self._claims.popleft()
        most = {name: max(each.get(name, 0) for _, each in self._claims) for name in SHARED}
        self._posts += 1
        private.post(self._own, json.dumps([self._own, self._posts, most]).encode())

        posts, claims = private.posts(), {}
        self._seen = {post: self._seen.get(post, now) for post in posts.values()}
        for job, post in posts.items():
            if now - self._seen[post] > STALE_SECONDS:
                private.post(job, None)
            else:
                claims[job] = json.loads(post)[2]
        return Rivals(self._own, claims, int(time.time() / TURN_SECONDS))

    def withdraw(self) -> None:
        private.post(self._own, None)
