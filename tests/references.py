"""Slow, obvious stand-ins: a made-up score surface, a queue without Ray, and a plain optimiser."""

from types import SimpleNamespace

import numpy as np
from scipy import optimize

from srtsearch.model.cost import Hessian
from srtsearch.search.queue import TrialQueue
from srtsearch.search.trial import Trial
from srtsearch.solvers.method import Method
from srtsearch.verdict import selection as selection_checks
from srtsearch.verdict import words
from srtsearch.verdict.judge import CHECKS
from srtsearch.verdict.selection import CrossValidation


def trial(mu, gamma, fold, rmse, converged=True):
    return Trial(mu, gamma, fold, rmse, 0, 0, converged, 0, "worker", "cpu", 1, 0)


def surface(task, knee=-5):
    """A steep wall beside a nearly flat floor, with a slight preference in gamma."""
    x, y = np.log10(task.pair[:2])
    rmse = 2 + 1e-4 * abs(x - knee) + 1e-4 * (10 ** max(x - knee, 0) - 1) + 1e-6 * abs(y + 8)
    return trial(*task.pair[:2], task.fold, rmse + 0.004 * task.fold)


def drive(search, workers=1, seed=0, stored=(), broken=lambda task: False, surface=surface):
    """Run a queue with results coming back in a random order."""
    trials, starts, running, random = list(stored), {}, [], np.random.default_rng(seed)
    queue = TrialQueue({"b": search}, 5, {"b": stored}, lambda _, done: trials.append(done))
    while not queue.is_finished:
        while queue.has_work and len(running) < workers:
            task, starts[task] = queue.take()
            running.append(task)
        task = running.pop(random.integers(len(running)))
        if broken(task):
            queue.fail(task, "broken")
        else:
            queue.finish(task, surface(task), np.array([*task.pair[:2], task.fold]))
    return queue, trials, starts


def selection_flags(selection, failures=None):
    """The message of each check of the search that finds anything, by its name."""
    search = CrossValidation(selection, Method(), failures or {})
    checks = (check for check in CHECKS if hasattr(selection_checks, check.name))
    findings = [each for check in checks for each in check.findings(SimpleNamespace(search=search))]
    return words.flags(findings, str)


def polished(cost, unknowns):
    """The lowest cost that an independent optimiser reaches from there."""
    scale = Hessian(cost, cost.problem.rate(unknowns), exact=True).diagonal ** -0.5

    def value_and_gradient(scaled):
        point = scaled * scale
        rate = cost.problem.rate(point)
        return cost.value(point, rate), cost.gradient(point, rate) * scale

    options = {"maxfun": 150, "ftol": 0, "gtol": 0}
    return optimize.minimize(
        value_and_gradient,
        unknowns / scale,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, np.inf),
        options=options,
    ).fun
