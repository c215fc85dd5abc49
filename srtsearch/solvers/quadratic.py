"""One Newton step: minimise the cost's quadratic model, keeping the unknowns non-negative."""

import numpy as np

from srtsearch.model.backend import Array, Backend
from srtsearch.model.cost import Hessian
from srtsearch.solvers.preconditioner import Preconditioner
from srtsearch.solvers.progress import Progress

MEMORY = 5
# The preconditioner depends on which pixels are free, so it is rebuilt this often.
REBUILD = 40
# The model goes stale, and single precision drifts, so no step takes more passes than this.
LONGEST_STEP = 400
# Beyond any bound. Subtracting it is several times faster than a `where`.
FAR = 1e30


def newton_step(hessian: Hessian, unknowns: Array, gradient: Array, progress: Progress) -> Array:
    """The next unknowns, by projected, preconditioned L-BFGS with exact line searches."""
    backend = hessian.cost.problem.backend
    xp, dtype = backend.xp, hessian.dtype
    lowest, slope = (-unknowns).astype(dtype), gradient.astype(dtype)
    step = xp.zeros_like(lowest)
    blocked = step > 0
    memory = _Memory(backend, lowest)
    stretch, stuck = 1.0, False
    for done in range(LONGEST_STEP):
        # What the last move pushed into the bound goes there now; left free, it jams the search.
        held = (((step <= lowest) | blocked) & (slope > 0)).astype(dtype)
        free = 1 - held
        if done % REBUILD == 0:
            preconditioner = Preconditioner(hessian, free)
            progress.other_passes += len(hessian.cost.problem.observation.leading)
        if stuck:
            # A projected gradient step always descends, unless this is the optimum.
            target = step - slope / hessian.diagonal
        else:
            target = step - memory.times(slope, free, preconditioner, stretch) - FAR * held
        blocked = target < lowest
        target = xp.maximum(target, lowest)
        move = target - step
        change = hessian.times(move)
        # A negative curvature can only be rounding, and its size is then the best guess.
        descent, curvature = backend.scalars(-(slope @ move), xp.abs(move @ change))

        gain = 0.0
        if descent > 0:
            length = descent / curvature if curvature > descent else 1.0
            gain = length * (descent - length * curvature / 2)
            step = target if length == 1 else xp.maximum(step + length * move, lowest)
            slope += length * change
            memory.add(move, change, curvature)
            if not stuck:
                ideal = min(max(descent / max(curvature, 1e-30), 0.5), 2)
                stretch = min(stretch * ideal**0.5, 1e4)
        progress.gains.append(gain)
        stuck = not descent > 0
        if progress.step_is_done():
            break
    return xp.where(step <= lowest, 0.0, xp.maximum(unknowns + step, 0.0))


class _Memory:
    """The latest moves and the changes of slope that they caused, applied in compact form."""

    def __init__(self, backend: Backend, like: Array) -> None:
        self._backend = backend
        self._moves = backend.xp.zeros((MEMORY, like.size), dtype=like.dtype)
        # A spare last row takes the slope, so that one product gives all that the host needs.
        self._changes = backend.xp.zeros((MEMORY + 1, like.size), dtype=like.dtype)
        self._added = 0

    def add(self, move: Array, change: Array, curvature: float) -> None:
        """Store a pair, scaled to unit curvature."""
        if curvature > 1e-20:
            row, scale = self._added % MEMORY, curvature**-0.5
            self._backend.xp.multiply(move, scale, out=self._moves[row])
            self._backend.xp.multiply(change, scale, out=self._changes[row])
            self._added += 1

    def times(self, slope: Array, free: Array, initial: Preconditioner, stretch: float) -> Array:
        """The L-BFGS inverse Hessian of the free unknowns, times the slope."""
        xp = self._backend.xp
        self._changes[MEMORY] = slope
        moves, changes = self._moves * free, self._changes[:MEMORY]
        # BLAS does a batch of matrix-vector products faster than so thin a matrix product.
        products = self._backend.to_host(moves @ self._changes[:, :, None])[:, :, 0].T.astype(float)
        curvatures = products.diagonal()
        # A pair says little about the free unknowns if most of its curvature lay outside them.
        usable = curvatures > 0.1
        mask = _OLDER[self._added % MEMORY] & usable & usable[:, None]
        inverse = np.linalg.inv(np.where(mask, products[:, :MEMORY], np.eye(MEMORY))) * usable
        first = inverse @ products[:, MEMORY]
        small = xp.asarray(np.vstack((inverse, first, curvatures * first)), dtype=slope.dtype)
        result = initial.times((slope - small[MEMORY] @ changes) * free) * (stretch * free)
        return result + ((small[MEMORY + 1] - changes @ result) @ small[:MEMORY]) @ moves


# _OLDER[k][i, j]: with row k the oldest of the ring buffer, row i is no newer than row j.
_OLDER = [np.roll(np.tri(MEMORY, dtype=bool).T, k, axis=(0, 1)) for k in range(MEMORY)]
