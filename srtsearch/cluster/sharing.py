"""The first worker to meet a fold prepares it for all the others, and for later runs."""

from collections.abc import Mapping
from typing import Any

import ray

from srtsearch.search.groundwork import Groundwork
from srtsearch.search.trial import Task
from srtsearch.store.groundwork import StoredGroundwork


class SharedGroundwork:
    """Keeps each fold's groundwork in Ray's object store, and in its model's folder."""

    def __init__(self, stored: Mapping[str, StoredGroundwork]) -> None:
        self._stored = stored
        self._references: dict[tuple[str, int], Any] = {}

    def reference_for(self, task: Task) -> Any:
        """Return what a worker can fetch it by; None if that worker must find it."""
        key = task.model, task.fold
        is_unread = key not in self._references and task.model in self._stored
        if is_unread and (known := self._stored[task.model].get(task.fold)):
            self._references[key] = ray.put(known)
        return self._references.get(key)

    def add(self, task: Task, groundwork: Groundwork) -> None:
        if (task.model, task.fold) in self._references:
            return
        if task.model in self._stored:
            self._stored[task.model].add(task.fold, groundwork)
        self._references[task.model, task.fold] = ray.put(groundwork)
