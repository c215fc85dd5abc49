"""Runs trials in one worker, keeping each fold's data on the back end between them."""

import os
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from srtsearch.model.backend import Backend
from srtsearch.model.cost import Cost
from srtsearch.model.observation import Observation
from srtsearch.model.problem import Optics, Problem
from srtsearch.model.response import DenseResponse
from srtsearch.search import folds
from srtsearch.search.trial import Task, Trial
from srtsearch.solvers.method import Method


@dataclass(frozen=True, eq=False)
class Workload:
    """All that a worker needs for any trial of a sweep."""

    observations: Mapping[str, Observation]
    folds: int
    seed: int
    methods: Mapping[str, Method] = field(default_factory=dict)

    def method(self, band: str) -> Method:
        return self.methods.get(band, Method())

    @property
    def largest(self) -> Observation:
        return max(self.observations.values(), key=self._bytes)

    @property
    def worker_bytes(self) -> int:
        """About the most that a worker holds on its back end, erring on the high side."""
        return self._bytes(self.largest)

    def _bytes(self, observation: Observation) -> int:
        response, detectors = observation.response, len(observation.counts)
        dense = response.matrix.size if isinstance(response, DenseResponse) else 0
        cubes = (2 * self.folds + 8) * observation.counts.size
        skies = (10 * self.folds + 50 + 110 * detectors) * response.efficiency.size
        return 8 * (cubes + skies) + 20 * dense


class Evaluator:
    def __init__(self, workload: Workload, backend: Backend, device: str = "cpu") -> None:
        self._workload, self._backend, self._device = workload, backend, device
        self._held_out: dict[str, np.ndarray] = {}
        self._optics: dict[str, Optics] = {}
        self._problems: dict[tuple[str, int], Problem] = {}

    def run(self, task: Task, start: np.ndarray | None) -> tuple[Trial, np.ndarray]:
        """The trial's record, and its solution for a neighbour to start from."""
        began = time.perf_counter()
        problem = self._problem(task.band, task.fold)
        solution = self._workload.method(task.band).solve(Cost(problem, *task.pair), start)
        rmse, deviance = folds.score(
            problem.expected(solution.unknowns),
            self._held_out[task.band][task.fold],
            problem.observation.mask,
            self._workload.folds,
        )
        if not np.isfinite([rmse, solution.cost]).all():
            raise FloatingPointError("the fit is not finite")
        trial = Trial(
            mu=task.pair.mu,
            gamma=task.pair.gamma,
            fold=task.fold,
            rmse=rmse,
            deviance=deviance,
            cost=solution.cost,
            converged=solution.converged,
            seconds=round(time.perf_counter() - began, 5),
            worker=f"{socket.gethostname()}:{os.getpid()}",
            device=self._device,
            passes=solution.passes,
            ended=round(time.time(), 3),
        )
        return trial, solution.unknowns

    def _problem(self, band: str, fold: int) -> Problem:
        if (band, fold) not in self._problems:
            work = self._workload
            observation = work.observations[band]
            if band not in self._optics:
                # Bands come one after another, so the last one's arrays only take up room.
                self._problems, self._optics = {}, {}
            if band not in self._held_out:
                self._held_out[band] = folds.deal(observation.counts, work.folds, work.seed)
            training = folds.training(observation, self._held_out[band][fold], work.folds)
            problem = work.method(band).problem(training, self._backend, self._optics.get(band))
            self._problems[band, fold], self._optics[band] = problem, problem.optics
        return self._problems[band, fold]
