"""Newton steps: each minimises the cost's quadratic model, keeping the unknowns non-negative."""

import numpy as np

from srtsearch.kernels import bfgs
from srtsearch.kernels.bfgs import MEMORY, TINY
from srtsearch.model.backend import Array
from srtsearch.model.cost import Hessian
from srtsearch.solvers.preconditioner import Preconditioner
from srtsearch.solvers.progress import Progress

# The preconditioner depends on which pixels are free, so it is rebuilt this often.
REBUILD = 40
# The model goes stale, and single precision drifts, so no step takes more passes than this.
LONGEST_STEP = 400


class Stepper:
    """Projected, preconditioned L-BFGS with exact line searches, on one Hessian.

    What one step has learnt of that Hessian serves the next.
    """

    def __init__(self, hessian: Hessian) -> None:
        self.hessian, xp = hessian, hessian.cost.problem.backend.xp
        self._moves = xp.zeros((MEMORY, hessian.diagonal.size), dtype=hessian.dtype)
        self._changes = xp.zeros((MEMORY + 1, hessian.diagonal.size), dtype=hessian.dtype)
        self._scales, self._stretch, self._passes = np.zeros(MEMORY), 1.0, 0

    def step(self, unknowns: Array, gradient: Array, progress: Progress) -> Array:
        """The next unknowns. A pass waits for the device once, for all that the host needs."""
        hessian, moves, changes = self.hessian, self._moves, self._changes
        backend = hessian.cost.problem.backend
        xp, slope = backend.xp, changes[MEMORY]
        lowest = (-unknowns).astype(hessian.dtype)
        step, free = xp.zeros_like(lowest), xp.zeros_like(lowest)
        blocked, stuck, row = step > 0, False, self._passes % MEMORY
        state = (step, lowest, blocked, free, moves, changes)
        slope[:], moves[row], self._scales[row] = gradient, 0, 0
        numbers = backend.to_host(bfgs.advance(xp, *state, row))
        for _ in range(LONGEST_STEP):
            if self._passes % REBUILD == 0:
                self._preconditioner = Preconditioner(hessian, free)
                progress.other_passes += len(hessian.cost.problem.observation.leading)
            row = self._passes % MEMORY
            if stuck:
                # A projected gradient step always descends, unless this is the optimum.
                target = step - slope / hessian.diagonal
                blocked[:], moves[row] = target < lowest, xp.maximum(target, lowest) - step
            else:
                rest, small = bfgs.unexplained(xp, numbers[2:], self._scales, row, changes, free)
                bfgs.aim(xp, self._preconditioner.times(rest), self._stretch, small, *state, row)
            changes[row] = hessian.times(moves[row])
            numbers = backend.to_host(bfgs.advance(xp, *state, row))
            self._passes += 1

            curvature, descent = abs(float(numbers[0])), -float(numbers[1])
            self._scales[row] = curvature**-0.5 if descent > 0 and curvature > 1e-20 else 0
            ideal = descent / max(curvature, TINY)
            length = min(ideal, 1.0)
            progress.gains.append(length * (descent - length * curvature / 2) if descent > 0 else 0)
            if descent > 0 and not stuck:
                self._stretch = min(self._stretch * min(max(ideal, 0.5), 2) ** 0.5, 1e4)
            stuck = not descent > 0
            if progress.step_is_done():
                break
        return xp.where(step <= lowest, 0.0, xp.maximum(unknowns + step, 0.0))
