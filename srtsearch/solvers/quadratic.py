"""One Newton step: minimise the cost's quadratic model, keeping the unknowns non-negative."""

from typing import Any

import numpy as np

from srtsearch.kernels import bfgs
from srtsearch.kernels.backend import Array
from srtsearch.kernels.bfgs import MEMORY, TINY
from srtsearch.kernels.fusing import fused
from srtsearch.model.cost import Hessian
from srtsearch.solvers.preconditioner import Preconditioner
from srtsearch.solvers.progress import Progress

# The preconditioner depends on which pixels are free, so it is rebuilt this often.
REBUILD = 40
# The model goes stale, and single precision drifts, so no step takes more passes than this.
LONGEST_STEP = 400


def newton_step(hessian: Hessian, unknowns: Array, gradient: Array, progress: Progress) -> Array:
    """The next unknowns, by projected, preconditioned L-BFGS with exact line searches.

    A pass waits for the device once: its step length stays there, and the host learns what it
    gained along with what the next direction needs.
    """
    problem = hessian.cost.problem
    xp = problem.backend.xp
    lowest = (-unknowns).astype(hessian.dtype)
    room = xp.zeros((2 * MEMORY + 3, lowest.size), dtype=lowest.dtype)
    step, free, moves, changes = room[0], room[1], room[2 : 2 + MEMORY], room[2 + MEMORY :]
    changes[MEMORY], blocked = gradient, step > 0
    state = (step, lowest, blocked, free, moves, changes)
    numbers = bfgs.advance(xp, *state, 0)
    scales, stretch, stuck = np.zeros(MEMORY), 1.0, False
    for done in range(LONGEST_STEP):
        row = done % MEMORY
        if done % REBUILD == 0:
            preconditioner = Preconditioner(hessian, free)
            progress.other_passes += len(preconditioner.directions)
        if stuck:
            # A projected gradient step always descends, unless this is the optimum.
            target = step - changes[MEMORY] / hessian.diagonal
            blocked[:], moves[row] = target < lowest, xp.maximum(target, lowest) - step
        else:
            form = bfgs.compact_form(numbers[2:], scales, row)
            direction = preconditioner.times(bfgs.unexplained(xp, form, changes, free))
            bfgs.aim(xp, direction, stretch, form, *state, row)
        hessian.times(moves[row], out=changes[row])
        numbers = bfgs.advance(xp, *state, row)

        curvature, descent = abs(float(numbers[0])), -float(numbers[1])
        scales[row] = curvature**-0.5 if descent > 0 and curvature > 1e-20 else 0
        ideal = descent / max(curvature, TINY)
        length = min(ideal, 1.0)
        progress.gains.append(length * (descent - length * curvature / 2) if descent > 0 else 0)
        if descent > 0 and not stuck:
            stretch = min(stretch * min(max(ideal, 0.5), 2) ** 0.5, 1e4)
        stuck = not descent > 0
        if progress.step_is_done():
            break
    return _stepped(xp, unknowns, step, lowest)


@fused
def _stepped(xp: Any, unknowns: Array, step: Array, lowest: Array) -> Array:
    return xp.where(step <= lowest, 0.0, xp.maximum(unknowns + step, 0.0))
