"""What the tests run on a GPU. An emulated one has a process of its own, which imports this."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
import scenes
from emulated_gpu import CARD, kernels

from srtsearch.analysis.resampling import Resampler
from srtsearch.instrument.response import DenseResponse
from srtsearch.kernels.backend import gpu_backend
from srtsearch.model.cost import Cost, Hessian
from srtsearch.model.problem import Problem
from srtsearch.search.evaluator import Evaluator, Workload
from srtsearch.search.trial import Pair, Task
from srtsearch.solvers import em, newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.preconditioner import Preconditioner
from srtsearch.solvers.proof import PLAIN, prove
from srtsearch.solvers.smoothers import STEERED

SHARP = Method(smoother=STEERED)
STAR, SECOND = {"x": 3.4, "y": 5.6, "pulsed": False}, {"x": 19.2, "y": 12.5}


def dense():
    small = scenes.random_observation(3)
    return replace(small, response=DenseResponse(scenes.explicit_matrix(small.response)))


def sparse():
    counts = np.random.default_rng(0).binomial(scenes.counts(), 0.01)
    return scenes.band({"source": [scenes.SOURCE, SECOND]}, counts=counts, background=0.005)


OBSERVATIONS = {
    "a pulsar": lambda: scenes.band().observation,
    "no source": lambda: scenes.band({"source": "none"}).observation,
    "a star": lambda: scenes.band({"source": [scenes.SOURCE, STAR]}).observation,
    "a steady source in many phases": lambda: scenes.band({"source": [STAR]}).observation,
    "two pulsars in few photons": lambda: sparse().observation,
    "two detectors with maps": lambda: scenes.random_observation(3),
    "a dense response": dense,
    "a varying PSF": lambda: scenes.varying_observation(3),
}


def on_the_gpu(case, *arguments):
    return case(gpu_backend(), *arguments)


def costs(backend, name):
    """Of both presets and both solvers."""
    observation = OBSERVATIONS[name]()
    problem = Problem(observation, backend)
    found = [newton.solve(Cost(problem, mu, 1e-6), tolerance=1e-3).cost for mu in (1e-1, 1e-7)]
    found.append(em.solve(Cost(problem, 1e-3, 1e-6), 20).cost)
    # A pilot and a multiplier are only found roughly, and so not alike on two back ends.
    smoothing = replace(SHARP.problem(observation).smoothing, returns=None)
    return [*found, newton.solve(Cost(problem.smoothed(smoothing), 3, 0), tolerance=1e-3).cost]


def products(backend, name, exact):
    """A fit would converge with wrong ones too, only more slowly."""
    observation, random = OBSERVATIONS[name](), np.random.default_rng(0)
    smoothing = SHARP.problem(observation).smoothing
    problem, found = Problem(observation, backend, smoothing=smoothing), []
    rate = problem.rate(backend.xp.asarray(smoothing.first_fit + 0.1))
    for mu, free_share in ((1e4, 1), (1, 1), (1e-6, 0.3)):
        hessian = Hessian(Cost(problem, mu, 1e-3), rate, exact)
        values = random.normal(size=(2, smoothing.first_fit.size))
        values[1] = random.random(values.shape[1]) < free_share
        vector, free = backend.xp.asarray(values.astype(hessian.dtype))
        found += [hessian.times(vector), Preconditioner(hessian, free).times(vector)]
    return [backend.to_host(each) for each in found]


def scores(backend, method, mu):
    """Of a cold trial and a warm one, with the back end's own pilots."""
    work = Workload({"all": scenes.band().observation}, 3, 0, {"all": method})
    evaluator = Evaluator(work, backend)
    cold, start = evaluator.run(Task("all", Pair(mu, 1e-6), 1), None)
    return [cold.rmse, evaluator.run(Task("all", Pair(mu / 10, 1e-6), 1), start)[0].rmse]


def resampled(backend):
    band = scenes.band()
    resampler = Resampler(band, band.observation.counts + 0.1, Pair(3, 0), SHARP, 0, 0)
    return [draw.nebula for draw in resampler([0, 1], backend)]


def limits(_):
    """The pool's limit for a small and a large share, under the user's own of a quarter."""
    import cupy

    pool, found = cupy.get_default_memory_pool(), []
    pool.set_limit(fraction=0.25)
    with patch.dict("srtsearch.kernels.backend._USERS_LIMITS", clear=True):
        for share in (0.125, 1):
            gpu_backend(share)
            found.append(pool.get_limit() / CARD.memory)
    pool.set_limit(0)
    return found


def busy(_):
    with patch.object(CARD, "is_busy", True):
        gpu_backend()


def preflight(backend, has_drift=False, method=PLAIN):
    CARD.has_drift = has_drift
    try:
        return [fit.solution.cost for fit in prove(scenes.band().observation, backend, method)]
    finally:
        CARD.has_drift = False


def called(backend, name, arguments):
    """The result, and then the arguments, which may have changed. Lists stay on the host."""
    xp = backend.xp
    placed = [
        xp.asarray(each) if isinstance(each, np.ndarray) else each for each in deepcopy(arguments)
    ]
    placed = [np.array(each) if isinstance(each, list) else each for each in placed]
    found = [resolve_name(f"srtsearch.kernels.{name}")(xp, *placed), *placed]
    return [backend.to_host(each) if isinstance(each, xp.ndarray) else each for each in found]


def filtered(backend, images, before, spectra, grid, after):
    place = backend.xp.asarray
    apply = backend.filter(place(before), place(spectra), grid, place(after))
    # Nothing of an earlier call may stay behind.
    apply(place(images * np.nan))
    return backend.to_host(apply(place(images)))


def sparse_products(backend, matrix, values, right, left):
    placed = backend.refilled(backend.sparse(matrix), backend.xp.asarray(values))
    found = placed @ backend.xp.asarray(right), placed.T @ backend.xp.asarray(left)
    return [backend.to_host(each) for each in found]


def submissions(backend):
    """For each pass of a whole fit: all, and the downloads, at which the host waits."""
    problem = Problem(OBSERVATIONS["a star"](), backend)
    CARD.submissions.clear()
    passes = newton.solve(Cost(problem, 1e-8, 1e-9)).passes
    return CARD.submissions.total() / passes, CARD.submissions["download"] / passes


def compiled_by_nvrtc(backend, faulty=None):
    """The names of all kernels that this process has run, or of a faulty one alone."""
    built = kernels.BUILT[1:]
    if faulty:
        backend.xp.RawKernel(faulty, "faulty")((1,), (1,), ())
        built = [kernels.BUILT.pop()]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(kernels.compile_with_nvrtc, built))
    return [kernel.name for kernel in built]
