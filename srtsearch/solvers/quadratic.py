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
TINY = 1e-30


def newton_step(hessian: Hessian, unknowns: Array, gradient: Array, progress: Progress) -> Array:
    """The next unknowns, by projected, preconditioned L-BFGS with exact line searches.

    A pass waits for the device once: its step length stays there, and the host learns what it
    gained along with what the next direction needs.
    """
    backend = hessian.cost.problem.backend
    xp, dtype = backend.xp, hessian.dtype
    lowest = (-unknowns).astype(dtype)
    memory = _Memory(backend, gradient.astype(dtype))
    step, slope = xp.zeros_like(lowest), memory.slope
    blocked = step > 0
    stretch, stuck = 1.0, False
    for done in range(LONGEST_STEP + 1):
        # What the last move pushed into the bound goes there now; left free, it jams the search.
        held = (((step <= lowest) | blocked) & (slope > 0)).astype(dtype)
        free = 1 - held
        descent, curvature = memory.look(free)
        if done:
            length = min(descent / max(curvature, TINY), 1.0)
            progress.gains.append(length * (descent - length * curvature / 2) if descent > 0 else 0)
            if descent > 0 and not stuck:
                ideal = min(max(descent / max(curvature, TINY), 0.5), 2)
                stretch = min(stretch * ideal**0.5, 1e4)
            stuck = not descent > 0
            if done == LONGEST_STEP or progress.step_is_done():
                break
        if done % REBUILD == 0:
            preconditioner = Preconditioner(hessian, free)
            progress.other_passes += len(hessian.cost.problem.observation.leading)
        if stuck:
            # A projected gradient step always descends, unless this is the optimum.
            target = step - slope / hessian.diagonal
        else:
            target = step - memory.times(preconditioner, stretch) - FAR * held
        blocked = target < lowest
        move, change, length = memory.add(xp.maximum(target, lowest), step, hessian)
        step = xp.maximum(step + length * move, lowest)
        slope += length * change
    return xp.where(step <= lowest, 0.0, xp.maximum(unknowns + step, 0.0))


class _Memory:
    """The slope, the latest moves and the changes of slope that they caused, in compact form."""

    def __init__(self, backend: Backend, slope: Array) -> None:
        self._backend, xp = backend, backend.xp
        self._moves = xp.zeros((MEMORY, slope.size), dtype=slope.dtype)
        # A spare last row holds the slope, so that one product gives all that the host needs.
        self._changes = xp.zeros((MEMORY + 1, slope.size), dtype=slope.dtype)
        self._changes[MEMORY] = slope
        self.slope = self._changes[MEMORY]
        self._latest = xp.zeros(2, dtype=slope.dtype)
        self._scales, self._added = np.zeros(MEMORY), 0

    def add(self, target: Array, step: Array, hessian: Hessian) -> tuple[Array, Array, Array]:
        """Store the move to `target`. Returns it, its change of slope, and its best length."""
        xp, row = self._backend.xp, self._added % MEMORY
        move = xp.subtract(target, step, out=self._moves[row])
        self._changes[row] = change = hessian.times(move)
        self._added += 1
        self._latest = self._changes[row :: MEMORY - row] @ move
        # A negative curvature can only be rounding, and its size is then the best guess.
        length = self._latest[1] / (-TINY - xp.abs(self._latest[0]))
        return move, change, xp.minimum(xp.maximum(length, 0), 1)

    def look(self, free: Array) -> tuple[float, float]:
        """Prepare `times` for these unknowns. Returns the last move's descent and curvature."""
        self._free, self._free_moves = free, self._moves * free
        # BLAS does a batch of matrix-vector products faster than so thin a matrix product.
        products = (self._free_moves @ self._changes[:, :, None]).ravel()
        fetched = self._backend.to_host(self._backend.xp.concatenate((self._latest, products)))
        curvature, descent = abs(float(fetched[0])), -float(fetched[1])
        usable = descent > 0 and curvature > 1e-20
        self._scales[(self._added - 1) % MEMORY] = curvature**-0.5 if usable else 0
        # From here on, each pair counts as scaled to unit curvature.
        self._products = fetched[2:].reshape(-1, MEMORY).T * self._scales[:, None]
        self._products[:, :MEMORY] *= self._scales
        return descent, curvature

    def times(self, initial: Preconditioner, stretch: float) -> Array:
        """The L-BFGS inverse Hessian of the free unknowns, times the slope."""
        products, scales, free = self._products, self._scales, self._free
        curvatures, changes = products.diagonal(), self._changes[:MEMORY]
        # A pair says little about the free unknowns if most of its curvature lay outside them.
        usable = curvatures > 0.1
        mask = _OLDER[self._added % MEMORY] & usable & usable[:, None]
        inverse = np.linalg.inv(np.where(mask, products[:, :MEMORY], np.eye(MEMORY))) * usable
        first = inverse @ products[:, MEMORY]
        rows = np.vstack((inverse * scales[:, None], first, (curvatures * first) @ inverse))
        small = self._backend.xp.asarray(rows * scales, dtype=free.dtype)
        result = initial.times((self.slope - small[MEMORY] @ changes) * free) * (stretch * free)
        back = small[MEMORY + 1] - (changes @ result) @ small[:MEMORY]
        return result + back @ self._free_moves


# _OLDER[k][i, j]: with row k the oldest of the ring buffer, row i is no newer than row j.
_OLDER = [np.roll(np.tri(MEMORY, dtype=bool).T, k, axis=(0, 1)) for k in range(MEMORY)]
