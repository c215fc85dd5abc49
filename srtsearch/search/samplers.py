"""The samplers that `search.sampler` can name. To add one, give it a row."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Sampler(NamedTuple):
    """One of Optuna's samplers.

    Attributes:
        description: How a paper's methods paragraph describes it.
        kind: The name of its class in `optuna.samplers`.
        options: The arguments of that class, beside the seed.
        needs: A module that it needs beyond Optuna. The extra of the sampler's name installs it.
    """

    description: str
    kind: str
    options: Mapping[str, Any] = {}
    needs: str | None = None


DEFAULT_SAMPLER = "tpe"
SAMPLERS = {
    "tpe": Sampler(
        "tree-structured Parzen", "TPESampler", {"n_startup_trials": 4, "multivariate": False}
    ),
    "gp": Sampler("Gaussian-process", "GPSampler", {"n_startup_trials": 4}, needs="torch"),
    "random": Sampler("random", "RandomSampler"),
}
