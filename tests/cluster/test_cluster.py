"""A real Ray cluster of several nodes on loopback, with logical GPUs."""

import os
import subprocess
from collections import Counter

import pytest
import scenes
from processes import cli, command, selection, wait_until

import srtsearch
from srtsearch import InputError, SrtsearchError
from srtsearch.cluster.resources import Node, plan
from srtsearch.cluster.scratch import scratch_folder
from srtsearch.cluster.session import loopback_ray, ray_session
from srtsearch.environment import variables
from srtsearch.search.evaluator import Workload
from srtsearch.search.grid import GridSearch, Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.selection import select
from srtsearch.store.trials import read_trials

# Ray leaves its log files and helper processes to the garbage collector.
pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::ResourceWarning")]

NODES = [Node("1", "big", 16, 2), Node("2", "small", 2, 1), Node("3", "plain", 4, 0)]


def test_plans_fit_the_nodes():
    assert plan(NODES, False, 4, None).slots == 22
    shared = plan(NODES, True, 3, None)
    assert (shared.slots, shared.gpu, shared.cpu) == (9, 0.3333, 0.6666)
    assert (shared.room_on(NODES), shared.room_on(NODES[1:])) == (9, 3)
    assert plan(NODES, True, 4, 5).slots == 5


@pytest.mark.parametrize(
    ("nodes", "gpu", "workers", "message"),
    [
        (NODES[2:], True, None, "no node of the Ray cluster has both a GPU"),
        ([Node("1", "head", 0, 0)], False, None, "offers a CPU core"),
        (NODES, False, 23, "only room for 22"),
    ],
)
def test_impossible_requests_are_refused(nodes, gpu, workers, message):
    with pytest.raises(InputError, match=message):
        plan(nodes, gpu, 4, workers)


def test_a_cluster_that_is_not_there_fails_at_once():
    with pytest.raises(SrtsearchError, match=r"cannot join the Ray cluster at 127\.0\.0\.1:1"):
        srtsearch.doctor("127.0.0.1:1")


def test_logical_gpus_are_packed_and_a_broken_trial_is_left_out():
    lattice = Lattice(tuple(10.0**n for n in range(-6, 0)), (1e-9, 1e-6, 1e-3))
    trials, workload = [], Workload({"b": scenes.band().observation}, 5, 0)
    queue = TrialQueue({"b": GridSearch(lattice)}, 5, {}, lambda _, trial: trials.append(trial))
    with ray_session("local", num_cpus=2, num_gpus=2) as scratch:
        import time

        from srtsearch.cluster.resources import live_nodes
        from srtsearch.cluster.trainable import FoldTrial
        from srtsearch.cluster.tuning import run_trials
        from srtsearch.model.backend import CPU
        from srtsearch.search.evaluator import Evaluator

        class OnLogicalGpu(FoldTrial):
            def _make_evaluator(self):
                # Hold each worker's first trial until all are up: these trials are so few.
                (scratch / f"worker-{os.getpid()}").touch()
                deadline = time.monotonic() + 90
                while len(list(scratch.glob("worker-*"))) < 8 and time.monotonic() < deadline:
                    time.sleep(0.1)
                return Evaluator(self._workload, CPU, os.environ["CUDA_VISIBLE_DEVICES"])

            def step(self):
                task, start = self.config["job"].content
                if task.pair == (1e-4, 1e-6) and task.fold == 2:
                    self.config["job"].content = task._replace(band="missing"), start
                result = super().step()
                # Tune would send the warm start back with the result, and keep it for good.
                assert self.config["job"].content is None
                return result

        layout = plan(live_nodes(), True, 4, None)
        run_trials(queue, workload, layout, scratch, lambda: None, OnLogicalGpu)
    assert Counter(device for device, _ in {(t.device, t.worker) for t in trials}) == {
        "0": 4,
        "1": 4,
    }
    assert len(trials) == 89
    assert "KeyError" in select(trials, 5, lattice, "min", queue.failures).flags["incomplete_pairs"]


@pytest.fixture(scope="module")
def cluster():
    with scratch_folder() as scratch, variables({"RAY_TMPDIR": str(scratch)}), loopback_ray():
        from ray.cluster_utils import Cluster

        node = {"num_cpus": 1, "resources": {"TPU": 0}, "object_store_memory": 100 * 2**20}
        checks = {"health_check_period_ms": 500, "health_check_initial_delay_ms": 0}
        made = Cluster(
            True, head_node_args=node | {"include_dashboard": False, "_system_config": checks}
        )
        made.grow = lambda: made.add_node(**node)
        try:
            yield made
        finally:
            made.shutdown()


def test_a_sweep_outlives_a_node(cluster, swept, copy):
    node = cluster.grow()
    sets = [
        f"compute.address={cluster.address}",
        "search.gamma={min: 1e-9, max: 1e-3, per_decade: 3}",
    ]
    arguments = [
        "run",
        swept.config,
        "--out",
        copy,
        "--band=soft",
        *(f"--set={each}" for each in sets),
    ]
    record = copy / "scene-grid/soft/trials.csv"
    with subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True) as driver:
        wait_until(lambda: len({trial.worker for trial in read_trials(record)[42:]}) == 2)
        cluster.remove_node(node, allow_graceful=False)
        assert len(read_trials(record)) < 7 * 19 * 3
        message = driver.communicate(timeout=200)[1]
    assert driver.returncode == 0, message
    trials = read_trials(record)
    assert len({(trial.pair, trial.fold) for trial in trials}) == len(trials) == 7 * 19 * 3
    assert selection(copy / "scene-grid")["mu"] == selection(swept.sweep)["mu"]


def test_a_missing_gpu_and_another_version_fail_at_once(cluster, tmp_path):
    from srtsearch.cluster.preflight import choose_layout

    with ray_session(cluster.address):
        assert choose_layout("auto", 4, None, embedded=False).gpu == 0
        with pytest.raises(InputError, match="device is gpu"):
            choose_layout("gpu", 4, None, embedded=False)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("srtsearch.cluster.preflight.__version__", "9.9")
            with pytest.raises(
                SrtsearchError, match=rf"has srtsearch {srtsearch.__version__}, but this is 9\.9"
            ):
                choose_layout("cpu", 4, None, embedded=False)


def test_doctor_lists_the_nodes(cluster):
    report = cli("doctor", "--address", cluster.address).stdout
    assert "1 CPU core(s), 0 GPU(s)" in report
    assert f"srtsearch {srtsearch.__version__}" in report
