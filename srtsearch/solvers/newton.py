"""The default solver: Newton's method with non-negative unknowns."""

import numpy as np

from srtsearch.kernels.backend import Array
from srtsearch.model.cost import Cost, Hessian
from srtsearch.solvers import em
from srtsearch.solvers.balance import Balance
from srtsearch.solvers.progress import Progress, Solution
from srtsearch.solvers.quadratic import newton_step

TOLERANCE = 0.01
MAX_PASSES = 20_000
OPENING_EM_STEPS = 6
# Under very stiff smoothing, rounding keeps promising gains. So many steps without one end that.
IDLE_STEPS = 2
# In tolerances. After a larger step, the promise may have been kept by chance.
SMALL_STEP = 100


def solve(
    cost: Cost,
    start: np.ndarray | None = None,
    tolerance: float = TOLERANCE,
    max_passes: int = MAX_PASSES,
    rough: bool = False,
) -> Solution:
    """Minimise the cost to within `tolerance`, from `start` if there is one.

    The fit has converged when progress has settled, no single unknown could gain the tolerance,
    and a whole Newton step either gains less than that or gains just what it promised. A `rough`
    fit, for a first look, ends with any step that gains less.
    """
    backend = cost.problem.backend
    progress, balance = Progress(tolerance, max_passes, rough), Balance(cost)
    unknowns, rate = _begin(cost, start, progress)
    (value,) = backend.scalars(cost.value(unknowns, rate))
    exact, idle, converged = False, 0, False
    gradient = cost.gradient(unknowns, rate)
    cost, value = balance.adjusted(cost, unknowns, value, gradient)
    progress.other_passes += 1
    while not converged and progress.passes < max_passes:
        hessian = Hessian(cost, rate, exact)
        progress.begin_step(value)
        target = newton_step(hessian, unknowns, gradient, progress)
        promised, before = progress.step_gain(), value
        unknowns, rate, value, length = _line_search(cost, unknowns, rate, value, gradient, target)
        gained = before - value
        if rough and promised < tolerance:
            converged = True
            break
        as_promised = promised < SMALL_STEP * tolerance and abs(gained - promised) < tolerance / 10
        looks_done = (
            not rough
            and (progress.has_settled() or idle >= IDLE_STEPS)
            and (promised < tolerance or (as_promised and length == 1))
        )
        idle = idle + 1 if exact and gained < tolerance / 100 else 0
        # If the model misled, rounding is the suspect. In double precision that is the end.
        is_stuck = exact and length == 0
        exact = exact or not gained > 0.1 * length * promised

        gradient, multiplier = cost.gradient(unknowns, rate), cost.multiplier
        progress.other_passes += 2
        if not is_stuck:
            cost, value = balance.adjusted(cost, unknowns, value, gradient)
        progress.shifting = cost.multiplier != multiplier
        # The step was small, so its Hessian still serves.
        converged = (
            looks_done
            and not progress.shifting
            and _leftover(hessian, unknowns, gradient) < tolerance
        )
        if is_stuck:
            break
    return Solution(backend.to_host(unknowns), value, converged, progress.passes, cost.multiplier)


def _begin(cost: Cost, start: np.ndarray | None, progress: Progress) -> tuple[Array, Array]:
    """A point from which Newton's method is safe: it expects something of every photon."""
    problem = cost.problem
    for known in (start, problem.smoothing.first_fit):
        if known is not None:
            warm = problem.backend.xp.asarray(known, dtype=np.float64)
            rate = problem.rate(warm)
            if not problem.backend.scalars((rate * problem.cells.weight_per_count < 1e-8).sum())[0]:
                return warm, rate
    unknowns = em.flat_start(problem)
    for _ in range(OPENING_EM_STEPS):
        unknowns = em.step(cost, unknowns)
    progress.other_passes += OPENING_EM_STEPS
    return unknowns, problem.rate(unknowns)


def _leftover(hessian: Hessian, unknowns: Array, gradient: Array) -> float:
    """The most that moving one unknown alone would gain: a check that cannot be jammed."""
    backend = hessian.cost.problem.backend
    move = backend.xp.minimum(gradient / hessian.diagonal, unknowns)
    return backend.scalars((move * (gradient - move * hessian.diagonal / 2)).max())[0]


def _line_search(
    cost: Cost, unknowns: Array, rate: Array, value: float, gradient: Array, target: Array
) -> tuple[Array, Array, float, float]:
    """Back off from `target` until the cost falls: the new point, rate, cost and step length."""
    problem = cost.problem
    backend = problem.backend
    new, new_rate = target, problem.rate(target)
    slope, collapses, new_value = backend.scalars(
        gradient @ (target - unknowns),
        (rate >= 10 * new_rate).sum(),
        cost.value(new, new_rate),
    )
    if not collapses and new_value <= value + 1e-4 * slope:
        return new, new_rate, new_value, 1.0
    # Stopping short of the target keeps a tenth of what each photon was expected from.
    for length in 0.9 * 0.5 ** np.arange(20):
        new, between = (
            unknowns + float(length) * (target - unknowns),
            rate + float(length) * (new_rate - rate),
        )
        (new_value,) = backend.scalars(cost.value(new, between))
        if new_value < value + 1e-4 * length * slope:
            return new, between, new_value, float(length)
    return unknowns, rate, value, 0.0
