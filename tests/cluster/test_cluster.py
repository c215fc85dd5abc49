"""A real Ray cluster of several nodes on loopback, with logical GPUs."""

import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import scenes
from common import grid_search
from processes import wait_until
from references import selection_flags

import srtsearch
from srtsearch import InputError, SrtsearchError
from srtsearch.cluster import private
from srtsearch.cluster.address import UNSET, cluster_address, reachable
from srtsearch.cluster.resources import Node, plan
from srtsearch.cluster.session import ray_session
from srtsearch.config.schema import ComputeConfig
from srtsearch.kernels.backend import CPU
from srtsearch.search.evaluator import Effort, Workload
from srtsearch.search.lattice import Lattice
from srtsearch.search.queue import TrialQueue
from srtsearch.search.selection import select
from srtsearch.solvers.method import Method
from srtsearch.steps.workers import connected

# Ray leaves its log files and helper processes to the garbage collector.
pytestmark = [pytest.mark.ray, pytest.mark.filterwarnings("ignore::ResourceWarning")]

NODES = [Node("1", "big", 16, 2), Node("2", "small", 2, 1), Node("3", "plain", 4, 0)]


def test_plans_fit_the_nodes():
    assert plan(NODES, 0, None).slots == 22
    shared = plan(NODES, 3, None)
    assert (shared.slots, shared.gpu, shared.cpu) == (9, 0.3333, 0.6666)
    assert [shared.room_on(nodes) for nodes in (NODES, NODES[1:], NODES * 2)] == [9, 3, 18]
    assert (shared.roomier(NODES).gpu, shared.roomier(NODES).slots) == (1, 3)
    assert plan(NODES, 3, None, splits_cores=False).slots == 8
    assert plan(NODES, 4, 5).room_on(NODES * 2) == 5
    with pytest.raises(InputError, match="offers a CPU core"):
        plan([Node("1", "head", 0, 0)], 0, None)


def test_workers_are_held_to_the_memory_of_their_nodes(caplog):
    from srtsearch.cluster.preflight import PROCESS_BYTES, within_memory

    nodes = [Node("1", "wide", 16, 0, memory=5e9), Node("2", "deep", 2, 0, memory=9e9)]
    assert within_memory(plan(nodes, 0, None), nodes, 2 * 10**9 - PROCESS_BYTES).slots == 4
    assert "so 4 run instead of 18" in caplog.text
    with pytest.raises(InputError, match=r"needs about 10\.0 GB .* more than 9\.0 GB"):
        within_memory(plan(nodes, 0, None), nodes, 10**10 - PROCESS_BYTES)
    # Small sweeps of any size share their workers.
    small, other = (within_memory(plan(nodes[1:], 0, None), nodes[1:], n) for n in (10**6, 10**8))
    assert small == other


def test_only_nvidia_gpus_count():
    cards = ["A100", "M60", "G", "", "M1", "M3-Max", "AMD-Instinct-MI210", "Intel-GPU-Max-1550"]
    assert [Node("1", "n", 1, 1, card).has_nvidia for card in cards] == [True] * 4 + [False] * 4


def test_a_cluster_that_is_not_there_fails_at_once():
    with pytest.raises(SrtsearchError, match=r"cannot join the Ray cluster at 127\.0\.0\.1:1"):
        srtsearch.doctor("127.0.0.1:1")


@pytest.fixture(scope="class")
def embedded():
    with ray_session("local", num_cpus=2, num_gpus=2):
        yield


def workers_of(**compute):
    return connected("local", ComputeConfig(**{"device": "cpu", **compute}), 0, 1)


@pytest.mark.long
class TestOnOneRay:
    def test_a_trial_that_keeps_failing_is_left_out(self, embedded):
        lattice = Lattice(tuple(10.0**n for n in range(-6, 0)), (1e-9, 1e-6, 1e-3))
        trials, observation = [], scenes.band().observation
        queue = TrialQueue({"b": grid_search(lattice)}, 5, {}, lambda _, done: trials.append(done))

        class Breaking(Method):
            def solve(self, cost, *others):
                if (cost.mu, cost.gamma) == (1e-4, 1e-6):
                    raise FloatingPointError("astray")
                return super().solve(cost, *others)

        with workers_of() as workers:
            workers.search(queue, Workload({"b": observation}, 5, 0, {"b": Breaking()}), {}, list)
        assert len(trials) == 85
        # That is the data's fault, and costs no worker.
        assert len({trial.worker for trial in trials}) <= 2
        selection = select(trials, 5, lattice, "min", queue.failures)
        assert "astray" in selection_flags(selection, queue.failures)["incomplete_pairs"]

    def test_a_worker_that_fails_twice_in_a_row_ends(self, embedded, tmp_path):
        def work(_, item):
            with suppress(FileExistsError):
                (tmp_path / "broken").symlink_to(str(os.getpid()))
            if os.readlink(tmp_path / "broken") == str(os.getpid()):
                raise RuntimeError("it is broken")
            return item

        with workers_of(workers=1) as workers:
            assert dict(workers.map(work, "abc", workers.core())) == dict(enumerate("abc"))
            with pytest.raises(SrtsearchError, match="4 times, the last with: ZeroDivisionError"):
                workers.call(lambda _: 1 / 0, workers.core())

    def test_logical_gpus_are_packed(self, embedded, tmp_path):
        def meet(*_):
            # Each holds its worker until all are up.
            (tmp_path / str(os.getpid())).touch()
            deadline = time.monotonic() + 90
            while len(list(tmp_path.iterdir())) < 4 and time.monotonic() < deadline:
                time.sleep(0.1)
            return os.environ["CUDA_VISIBLE_DEVICES"]

        with pytest.MonkeyPatch.context() as patch, workers_of() as workers:
            from srtsearch.cluster.trainable import Worker

            class OnLogicalGpu(Worker):
                def _checked_backend(self, _):
                    return CPU

            patch.setattr("srtsearch.cluster.dispatch.Worker", OnLogicalGpu)
            found = dict(workers.map(meet, range(4), plan(workers.pool.nodes, 2, None)))
        assert Counter(found.values()) == {"0": 2, "1": 2}

    def test_a_worker_that_cannot_start_is_awaited_aloud_and_named(self, embedded, caplog):
        import ray

        from srtsearch.cluster.trainable import Worker

        class Broken(Worker):
            def setup(self, *_):
                raise OSError("the licence file is missing")

        # Another job holds the cores, until the sweep has said what it waits for.
        other = ray.remote(num_cpus=2)(type("Other", (), {})).remote()
        ray.get(other.__ray_ready__.remote())
        said = "for Ray to start a worker (CPU 1, memory"
        with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(1) as thread:
            patch.setattr("srtsearch.cluster.team.ATTEMPTS", 1)
            patch.setattr("srtsearch.cluster.patience.QUIET_SECONDS", 0.5)
            patch.setattr("srtsearch.cluster.dispatch.Worker", Broken)
            heard = thread.submit(wait_until, lambda: said in caplog.text)
            heard.add_done_callback(lambda _: ray.kill(other))
            trouble = "no worker could start: OSError: the licence file is missing"
            with pytest.raises(SrtsearchError, match=trouble), workers_of() as workers:
                workers.call(print, workers.core())
        assert said in caplog.text

    def test_wishes_that_cannot_be_met_are_refused(self, embedded, monkeypatch):
        from srtsearch.cluster.preflight import Wishes, choose_layout, reserved

        work = Workload({"b": scenes.band().observation}, 2, 0), Effort(2, 2)
        with pytest.raises(InputError, match="only room for 2"):
            choose_layout(Wishes("cpu", workers=3), *work, True)
        with (
            pytest.raises(SrtsearchError, match=r"only 1 of compute\.nodes = 2"),
            reserved(Wishes(nodes=2, wait=0), 5, False),
        ):
            pass
        monkeypatch.setattr("srtsearch.cluster.preflight.__version__", "9.9")
        with (
            pytest.raises(SrtsearchError, match=r"has srtsearch .*, but this is 9\.9"),
            reserved(Wishes(), 5, False),
        ):
            pass
        monkeypatch.setattr("srtsearch.cluster.preflight.live_nodes", lambda: NODES[2:])
        with pytest.raises(InputError, match="device is gpu, but no node has both an NVIDIA"):
            choose_layout(Wishes("gpu"), *work, False)


def test_a_lost_privacy_patch_is_said_once_and_others_in_silence(monkeypatch, caplog):
    monkeypatch.setattr(private, "NODE", "ray._private.moved:Node")
    monkeypatch.setattr(private, "CONSTANTS", "ray._private.moved")
    with private.quiet_nodes():
        (record,) = caplog.records
    assert "may ask cloud metadata addresses" in record.getMessage()
    with pytest.raises(SrtsearchError, match="does not fit Ray"):
        private.start_node(True)
    calls = []
    private.call_with(lambda: calls.append("plain"), {"_memory": 1})
    assert calls == ["plain"]


def test_patches_for_speed_apply_to_tested_releases_only(monkeypatch):
    from ray.air._internal import usage

    own = usage.tag_callbacks
    with private.taking(private.SHORTCUTS):
        assert (usage.tag_callbacks is not own) == private.is_tested()
    monkeypatch.setattr("ray.__version__", "2.610.0")
    with private.taking(private.SHORTCUTS):
        assert usage.tag_callbacks is own
    assert not private.preloading()


def test_a_shortcut_that_no_longer_fits_whole_is_not_taken(monkeypatch):
    monkeypatch.setattr(private, "is_tested", lambda: True)
    with private.taking({"half": {"os:sep": lambda _: "!", "os:moved": lambda _: None}}):
        assert os.sep == "/"


def test_a_name_that_is_loopback_only_here_gives_way_to_a_reachable_address(monkeypatch):
    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: [(0, 0, 0, "", ("127.0.1.1", 1))])
    for own, wanted in (([], "127.0.0.1:6379"), (["10.1.2.3"], "10.1.2.3:6379")):
        monkeypatch.setattr("srtsearch.cluster.address._outward_addresses", lambda own=own: own)
        assert reachable("debian:6379") == wanted
    assert [*map(reachable, ["auto", "localhost:1"])] == ["auto", "localhost:1"]
    own.append("192.168.0.9")
    with pytest.raises(InputError, match=r"debian is 127\.0\.1\.1 here.*10\.1\.2\.3, 192"):
        reachable("debian:6379")


def test_a_node_on_loopback_among_others_is_refused():
    from srtsearch.cluster.preflight import _check_addresses

    hidden = Node("4", "head", 0, 0, is_on_loopback=True)
    _check_addresses([hidden, hidden])
    with pytest.raises(SrtsearchError, match="node head goes by a loopback address"):
        _check_addresses([hidden, *NODES])


def test_ray_address_counts_unless_an_address_is_given(monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", "head:6379")
    given = (None, UNSET, "local", "auto")
    assert [*map(cluster_address, given)] == ["head:6379", "head:6379", "local", "auto"]
    with pytest.raises(InputError, match=r"compute\.address: ray:// leads to Ray Client"):
        cluster_address("ray://head:10001")


@pytest.mark.parametrize(
    ("address", "head", "message"),
    [
        ("head", False, "expected the head's HOST:PORT"),
        ("127.0.0.1:80", True, "a port from 1024"),
        ("127.0.0.1:16399", False, "cannot join"),
    ],
)
def test_a_node_refuses_a_wrong_address(address, head, message):
    with pytest.raises(SrtsearchError, match=message):
        srtsearch.node(address, head=head, wait=0)
