"""What can be proved without a GPU, and the parity tests that need one."""

import inspect
import tracemalloc
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scenes
from numpy.testing import assert_allclose
from strict_arrays import strict_backend

import srtsearch
from srtsearch.config.loading import load_config
from srtsearch.loading.band import load_band
from srtsearch.model.backend import CPU, gpu_backend
from srtsearch.model.cost import Cost
from srtsearch.model.problem import Problem
from srtsearch.model.response import DenseResponse
from srtsearch.search.evaluator import Evaluator, Workload
from srtsearch.search.trial import Pair, Task
from srtsearch.solvers import em, newton
from srtsearch.solvers.method import Method
from srtsearch.solvers.proof import prove


def gpu_present():
    try:
        return bool(gpu_backend())
    except srtsearch.SrtsearchError:
        return False


def exercise(backend):
    """Every path that runs on a back end, and the costs that come out."""
    small = scenes.random_observation(3)
    dense = replace(small, response=DenseResponse(scenes.explicit_matrix(small.response)))
    costs = []
    for observation in (
        scenes.band().observation,
        scenes.band({"source": "none"}).observation,
        dense,
        scenes.varying_observation(3),
        scenes.band({"source": [scenes.SOURCE, {"x": 3.4, "y": 5.6, "pulsed": False}]}).observation,
    ):
        problem = Problem(observation, backend)
        costs += [newton.solve(Cost(problem, mu, 1e-6)).cost for mu in (1e-1, 1e-8)]
        costs.append(em.solve(Cost(problem, 1e-3, 1e-6), 20).cost)
    costs.append(
        newton.solve(Cost(Method("newton", "adaptive", True).problem(small, backend), 10, 0)).cost
    )
    # A pilot is a rough fit, and so not the same on two back ends. The host's serves both.
    steered = Method("newton", "steered", True)
    smoothing = replace(steered.problem(small).smoothing, returns=None)
    costs.append(newton.solve(Cost(Problem(small, backend, smoothing=smoothing), 3, 0)).cost)
    own = newton.solve(Cost(steered.problem(small, backend), 3, 0)).cost
    assert own == pytest.approx(newton.solve(Cost(steered.problem(small), 3, 0)).cost, abs=1)
    evaluator = Evaluator(Workload({"all": scenes.band().observation}, 3, 0), backend)
    _, start = evaluator.run(Task("all", Pair(1e-3, 1e-6), 1), None)
    return [*costs, evaluator.run(Task("all", Pair(1e-4, 1e-6), 1), start)[0].rmse]


@pytest.fixture(scope="module")
def strict_run():
    backend, ledger = strict_backend()
    return exercise(backend), ledger


def test_the_strict_arrays_are_strict():
    array = strict_backend()[0].xp.ones(3)
    for misuse in (
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
        lambda: np.sum(np.asarray(array)),
        lambda: float(array.sum()),
    ):
        with pytest.raises(TypeError):
            misuse()


def test_strict_arrays_give_the_same_answers(strict_run):
    assert_allclose(strict_run[0], exercise(CPU), atol=1e-3)


def test_cupy_has_every_function_and_keyword_used(strict_run):
    cupy = pytest.importorskip("cupy")
    fft = pytest.importorskip("cupyx.scipy.fft")
    sparse = pytest.importorskip("cupyx.scipy.sparse")
    owners = {"cupy": cupy, "ndarray": cupy.ndarray, "fft": fft, "csr": sparse.csr_matrix}
    assert {owner for owner, _, _ in strict_run[1].calls} == owners.keys()
    for owner, name, keywords in strict_run[1].calls:
        function = getattr(owners[owner], name)
        if keywords:
            try:
                accepted = str(inspect.signature(function))
            except ValueError:
                accepted = function.__doc__.splitlines()[0]
            assert all(
                f"{keyword}=" in accepted or f"{keyword}:" in accepted for keyword in keywords
            ), (name, keywords, accepted)
    for name in (
        "asnumpy",
        "cuda.runtime.getDevice",
        "cuda.runtime.memGetInfo",
        "cuda.MemoryPool.set_limit",
        "cuda.Device",
        "cuda.runtime.getDeviceProperties",
        "fft.config.get_plan_cache",
    ):
        found = cupy
        for part in name.split("."):
            found = getattr(found, part)
        assert callable(found)


def test_a_pass_makes_few_launches_and_host_waits():
    backend, ledger = strict_backend()
    problem = Problem(scenes.band().observation, backend)
    ledger.calls.clear()
    solution = newton.solve(Cost(problem, 1e-8, 1e-9))
    views = {"__getitem__", "reshape", "ravel", "transpose", "broadcast_to", "diagonal"}
    launches = sum(count for (_, name, _), count in ledger.calls.items() if name not in views)
    print(f"per pass: {launches / solution.passes:.0f} calls")
    print(f"per pass: {ledger.downloads / solution.passes:.2f} host waits")
    assert ledger.downloads <= 1.15 * solution.passes
    assert launches <= 110 * solution.passes


def test_parity_notices_a_wrong_back_end():
    class Miscalibrated:
        def __getattr__(self, name):
            return getattr(strict.fft, name)

        def irfft2(self, *arguments, **keywords):
            return 1.01 * strict.fft.irfft2(*arguments, **keywords)

    observation, strict = scenes.band().observation, strict_backend()[0]
    prove(observation, strict)
    with pytest.raises(srtsearch.SrtsearchError, match="differs from the CPU's"):
        prove(observation, replace(strict, fft=Miscalibrated()))


@pytest.mark.skipif(gpu_present(), reason="this machine has a GPU")
def test_a_fit_never_falls_back_from_a_required_gpu():
    with pytest.raises(srtsearch.InputError, match="device is gpu"):
        srtsearch.fit(scenes.settings({"compute": {"device": "gpu"}}), 1e-3, 1e-9, out=None)


@pytest.mark.skipif(not gpu_present(), reason="needs a GPU and CuPy")
class TestOnHardware:
    def test_the_solvers_match_the_cpu(self):
        assert_allclose(exercise(gpu_backend()), exercise(CPU), atol=0.01)

    def test_a_sweep_matches_the_cpu(self, swept, tmp_path):
        from processes import cli, selection

        cli("run", swept.config, "--out", tmp_path, "--set", "compute.device=gpu")
        assert selection(tmp_path / "scene-grid")["mu"] == selection(swept.sweep)["mu"]
        assert ",gpu:" in (tmp_path / "scene-grid/soft/trials.csv").read_text()


@pytest.mark.parametrize(("phases", "detectors"), [(1, 1), (4, 3)])
def test_the_estimate_of_a_workers_memory_is_safe_and_close(phases, detectors):
    detector = {
        "counts": np.random.default_rng(0).poisson(3, (phases, 70, 90)),
        "psf": scenes.psf(181),
    }
    settings = {"source": scenes.SOURCE, "detectors": dict.fromkeys("abc"[:detectors], detector)}
    observation = load_band(load_config(settings), "all").observation
    work = Workload(
        dict.fromkeys("ab", observation),
        3,
        0,
        dict.fromkeys("ab", Method("newton", "steered", True)),
    )
    # Compiling takes memory too, which is counted with the process.
    Evaluator(work, CPU).run(Task("a", Pair(100, 0), 0), None)
    evaluator = Evaluator(work, CPU)
    tracemalloc.start()
    for band, fold in product("ab", range(3)):
        evaluator.run(Task(band, Pair(100, 0), fold), None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < work.worker_bytes < 2.5 * peak
