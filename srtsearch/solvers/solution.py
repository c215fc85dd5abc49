"""What a solver returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Solution:
    """The unknowns on the host (see `Problem.split`), their cost, and the work it took.

    A pass is one forward and one adjoint product with the response.
    """

    unknowns: np.ndarray
    cost: float
    converged: bool
    passes: int
