"""The worker's side of a Tune trial."""

from socket import gethostname
from typing import Any

import ray
from ray import tune
from threadpoolctl import threadpool_limits

from srtsearch.cluster.resources import Layout
from srtsearch.errors import SrtsearchError
from srtsearch.kernels.backend import CPU, gpu_backend
from srtsearch.search.evaluator import Evaluator, Workload
from srtsearch.solvers.proof import prove
from srtsearch.version import __version__


class Parcel:
    """Carries an image through Tune, which would otherwise copy it, print it and keep it."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def take(self) -> Any:
        """Empty the parcel: Tune holds on to every configuration and result, and sends the
        configuration back with the result."""
        content, self.content = self.content, None
        return content

    def __deepcopy__(self, memo: dict[int, Any]) -> "Parcel":
        return self

    def __repr__(self) -> str:
        return "parcel"


class FoldTrial(tune.Trainable):
    """One step is one whole trial. Actors are reused, so the evaluator's caches last."""

    def setup(
        self, config: dict[str, Any], workload: Workload, layout: Layout, driver: str
    ) -> None:
        threadpool_limits(1)
        self._workload, self._layout, self._driver = workload, layout, driver
        self._evaluator: Evaluator | None = None

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        return True

    def step(self) -> dict[str, Any]:
        task, start, shared = self.config["job"].take()
        try:
            self._evaluator = self._evaluator or self._make_evaluator()
            known, key = self._evaluator.groundwork, (task.model, task.fold)
            if shared and key not in known:
                known[key] = ray.get(shared)
            trial, unknowns = self._evaluator.run(task, start)
        except Exception as error:
            # Raising would cost the actor and its caches.
            failure = " ".join(f"{type(error).__name__}: {error}".split())
            return {"failure": f"{failure.removeprefix('SrtsearchError: ')}, on {gethostname()}"}
        return {
            "rmse": trial.rmse,
            "outcome": Parcel((trial, unknowns, None if shared else known[key])),
        }

    def _make_evaluator(self) -> Evaluator:
        """A node that joined late has missed the checks before the sweep."""
        if self._driver != __version__:
            raise SrtsearchError(f"srtsearch {__version__} is not the driver's {self._driver}")
        if not self._layout.gpu:
            return Evaluator(self._workload, CPU)
        backend = gpu_backend(self._layout.gpu)
        if backend.name not in self._layout.proven:
            prove(self._workload.largest, backend)
        return Evaluator(self._workload, backend, f"gpu:{ray.get_gpu_ids()[0]}")
