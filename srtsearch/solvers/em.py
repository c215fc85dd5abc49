"""The paper's EM-MM solver: slow, and simple enough to check the fast one."""

from srtsearch.kernels.backend import Array, Backend
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.solvers.balance import Balance
from srtsearch.solvers.progress import Solution

MAX_STEPS = 10_000
HELLINGER_TOLERANCE = 1e-7
# The total takes this many steps to answer a new multiplier.
BALANCE_EVERY = 200


def solve(cost: Cost, max_steps: int = MAX_STEPS) -> Solution:
    """Step from the paper's start until its stopping rule, or `max_steps`, ends the run.

    `converged` says that the steps became small, which need not mean that the optimum is near.
    """
    problem = cost.problem
    backend, xp = problem.backend, problem.backend.xp
    unknowns = flat_start(problem)
    shape = xp.sqrt(unknowns / unknowns.sum())
    steps, stopped, balance = 0, False, Balance(cost)
    while steps < max_steps and not stopped:
        if steps % BALANCE_EVERY == 0:
            cost = balance.adjusted(cost, unknowns)[0]
        unknowns = step(cost, unknowns)
        steps += 1
        previous, shape = shape, xp.sqrt(unknowns / unknowns.sum())
        (distance,) = backend.scalars(xp.sqrt(((shape - previous) ** 2).sum()))
        stopped = distance < HELLINGER_TOLERANCE
    (value,) = backend.scalars(cost.value(unknowns, problem.rate(unknowns)))
    return Solution(backend.to_host(unknowns), value, stopped, steps, cost.multiplier)


def flat_start(problem: Problem) -> Array:
    """Half of the photons spread over the sky, and half over the phases."""
    xp, half = problem.backend.xp, problem.seen / 2
    flux = xp.full(problem.pulsed_flux.shape, half / problem.observation.counts.shape[1])
    return problem.join(xp.full(problem.optics.shape, half / problem.pixels), flux)


def unsmoothed(problem: Problem, unknowns: Array, steps: int) -> Array:
    """What so many steps give with both weights at 0: Richardson and Lucy's iteration."""
    xp = problem.backend.xp
    gain = 1 / xp.where(problem.sensitivity > 0, problem.sensitivity, xp.inf)
    for _ in range(steps):
        photons = problem.back_project(problem.cells.counts / problem.rate(unknowns))
        unknowns = unknowns * xp.maximum(photons, 0.0) * gain
    return unknowns


def step(cost: Cost, unknowns: Array) -> Array:
    """Minimise a separable upper bound on the cost: one quadratic equation per unknown."""
    problem = cost.problem
    backend, penalty = problem.backend, problem.penalty
    intensity, gamma = problem.split(unknowns)[0], cost.gamma * problem.pulled
    own_and_neighbours = 2 * penalty.bound * intensity - penalty.times(intensity)
    quadratic = problem.join(4 * cost.mu * penalty.bound, 2 * gamma)
    pull = problem.join(2 * cost.mu * own_and_neighbours, 2 * gamma * problem.pulsed_flux)
    photons = unknowns * problem.back_project(problem.cells.counts / problem.rate(unknowns))
    return _root(quadratic, cost.sensitivity - pull, backend.xp.maximum(photons, 0.0), backend)


def _root(a: Array, b: Array, c: Array, backend: Backend) -> Array:
    """The non-negative root of `a x**2 + b x - c`, in the form that does not cancel."""
    xp = backend.xp
    total = xp.abs(b) + xp.sqrt(b * b + 4 * a * c)
    numerator, denominator = xp.where(b > 0, 2 * c, total), xp.where(b > 0, total, 2 * a)
    # An unseen pixel with no smoothing has no equation; it becomes 0.
    return numerator / xp.where(denominator > 0, denominator, xp.inf)
